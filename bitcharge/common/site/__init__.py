"""What people write down about a site, as every program reads it."""

from pathlib import Path

from bitcharge.common.site.wiring import ONE_TOTAL, Site


def load_site(path: Path | None) -> Site:
    """The site that `--site` names. Without the flag, no reader of files is imported."""
    if path is None:
        return ONE_TOTAL
    from bitcharge.common.site.site_file import read_site

    return read_site(path)
