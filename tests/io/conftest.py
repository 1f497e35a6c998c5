import pytest

import jaxinv as ji


@pytest.fixture
def read(tmp_path):
    def read(content, electrodes=None, **options):
        path, listing = tmp_path / "profile.any", tmp_path / "electrodes.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if electrodes is not None:
            listing.write_text(electrodes)
        return ji.io.read_ert(path, electrodes=electrodes and listing, **options)

    return read
