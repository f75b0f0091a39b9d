import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
BREAKS = tomllib.loads(Path(__file__).with_name("breaks.toml").read_text())


def broken(entry):
    source = (ROOT / "services" / "tiepoint" / entry["file"]).read_text()
    for old, new in filter(None, (entry["change"], entry.get("also"))):
        assert source.count(old) == 1, f"{entry['file']} must have this exactly once: {old}"
        source = source.replace(old, new)
    return source
