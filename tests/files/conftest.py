import numpy as np
import pytest
from file_fixtures import read_pages


@pytest.fixture
def check(tmp_path):
    """Assert that a file of these bytes gives these pages, and return the notices."""

    def check(data, *expected, dtype=None, **options):
        path = tmp_path / "misnamed.JPG"
        path.write_bytes(data)
        notices = []
        images = read_pages(path, notices, **options)
        assert [image.tolist() for image in images] == [np.asarray(page).tolist() for page in expected]
        assert dtype is None or images[0].dtype == dtype
        return notices

    return check
