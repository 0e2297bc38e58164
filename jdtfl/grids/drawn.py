"""Drawing a folder's figures only if they would differ from those that it has."""

import contextlib
import importlib.metadata
import json

from jdtfl.engine.files import file_digest, source_digest, write_json
from jdtfl.engine.identity import digest_of
from jdtfl.grids.results import Results

RECORD = ".figures.json"


def draw_if_stale(results: Results) -> None:
    folder = results.folder
    # A manifest holds the digests of its tables.
    manifests = [each.manifest for each in (results, *results.parts.values())]
    source = digest_of([manifests, source_digest(), importlib.metadata.version("matplotlib")])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / RECORD).read_bytes())
        found = {name: file_digest(folder / name) for name in record["files"]}
        if record == {"source": source, "files": found}:
            return
    files = {file.relative_to(folder).as_posix(): file_digest(file) for file in results.plot()}
    write_json(folder / RECORD, {"source": source, "files": files})
