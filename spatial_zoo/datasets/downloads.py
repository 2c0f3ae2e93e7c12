"""Find the data that may not ship: in the user's folder, in the cache, or at their publisher."""

import os
from pathlib import Path

from spatial_zoo.datasets.catalogue import Download
from spatial_zoo.errors import DataError

_FOLDER = "SPATIAL_ZOO_DATA"
# Seconds for which a server may stay silent. Some releases of pooch would wait for ever.
_PATIENCE = 30


def own_file(name: str) -> Path | None:
    """Return the file of this name in the folder that ``SPATIAL_ZOO_DATA`` names, if any."""
    if not os.environ.get(_FOLDER):
        return None
    folder = Path(os.environ[_FOLDER]).expanduser().absolute()
    if not folder.is_dir():
        raise DataError(
            f"{_FOLDER} names {folder}, which is not a folder. Give it the absolute path of the "
            "folder that holds your copies of the data, or unset it to download them."
        )
    return folder / name if (folder / name).is_file() else None


def fetch(download: Download) -> Path:
    """Return the published file, checked against its checksum. It is downloaded at most once."""
    import pooch
    from requests import RequestException

    if own := own_file(download.name):
        if pooch.file_hash(str(own)) != download.sha256:
            raise DataError(
                f"{own} is not the published file: its SHA-256 is not {download.sha256}. Remove "
                f"it, or replace it with {download.url}."
            )
        return own

    cache = pooch.os_cache("spatial_zoo")
    remedy = f"put a copy of {download.name} in a folder, and name that folder in {_FOLDER}"
    try:
        downloader = pooch.HTTPDownloader(timeout=_PATIENCE)
        file = download.url, download.sha256, download.name
        return Path(pooch.retrieve(*file, cache, downloader=downloader))
    except RequestException as error:
        status = getattr(error.response, "status_code", None)
        cause = f"the server answered {status}" if status else "the connection failed"
        raise DataError(
            f"{download.url} could not be downloaded: {cause}. Try again when it can be reached, "
            f"or {remedy}."
        ) from error
    except OSError as error:
        raise DataError(
            f"{download.name} cannot be kept in {cache} ({error.strerror or error}). Make that a "
            f"folder that you can write to, or {remedy}. It is at {download.url}."
        ) from error
    except ValueError as error:
        raise DataError(
            f"What came from {download.url} was discarded, since its SHA-256 is not "
            f"{download.sha256}. It was damaged on the way, or the publisher has changed it. Try "
            f"again, or {remedy}."
        ) from error
