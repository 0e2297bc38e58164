"""`Reproduction`: the folder of a reproduction of the paper, as Python sees it."""

import json
from pathlib import Path

from jdtfl.engine.files import read_csv
from jdtfl.engine.folder import Manifest
from jdtfl.engine.table import ResultTable

PAGE = "index.html"
GRIDS = "grids"


class Reproduction(ResultTable):
    """The verdicts on the paper's claims, as a dictionary of NumPy columns.

    `reproduce` and `load` return it. It has a row for each claim and case, with the check that
    decides the verdict.

    Attributes:
        claims: Every check of every claim, as in claims.json.
        page: The path of the HTML page with the figures and the verdicts.
        folder: The result folder.

    Example:
        >>> import jdtfl
        >>> reproduction = jdtfl.reproduce(only="fig4", quick=True, progress=False)
        >>> reproduction.page.name, "verdict" in reproduction
        ('index.html', True)
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest, self.page = folder, manifest, folder / PAGE
        self.claims = json.loads((folder / "claims.json").read_bytes())["claims"]
        super().__init__(read_csv(folder / "claims.csv", text=["warning"]))

    def __repr__(self) -> str:
        return f"<Reproduction in {self.folder}: {len(self.claims)} claims>"
