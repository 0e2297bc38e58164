"""The folder of a reproduction, as Python sees it."""

import json
from pathlib import Path

from jdtfl.engine.files import read_csv
from jdtfl.engine.folder import Manifest
from jdtfl.engine.table import Table

PAGE = "index.html"
GRIDS = "grids"


class Reproduction(Table):
    """The verdicts: a row for each claim and setting, with the check that decides it.

    Attributes:
        claims: every check of every claim, as in claims.json.
        page: the HTML page.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest, self.page = folder, manifest, folder / PAGE
        self.claims = json.loads((folder / "claims.json").read_bytes())["claims"]
        super().__init__(read_csv(folder / "claims.csv", text=["warning"]))

    def __repr__(self) -> str:
        return f"<Reproduction in {self.folder}: {len(self.claims)} claims>"
