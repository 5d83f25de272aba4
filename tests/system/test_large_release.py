"""LSDB, an independent reader of HATS, opens a release of 100,000 simulated sources: `make test-audit`."""

import shutil

import numpy as np
import pytest

from agis.published import gaia_source

from ..commands import Agis

pytestmark = [pytest.mark.audit, pytest.mark.timeout(1800)]

# By the haversine formula, which stays exact for small angles.
CONE = """
SELECT * FROM gaia_source
WHERE 2 * asind(sqrt(least(1, sind((dec - :dec) / 2) ^ 2 + cosd(dec) * cosd(:dec) * sind((ra - :ra) / 2) ^ 2)))
    <= :radius
ORDER BY source_id
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large release")
    with Agis(folder / "home").running() as agis:
        agis("simulate", folder, "--sources", 103_000)
        (folder / "s.toml").write_text("validation.report = false")
        agis("run", folder / "delivery", "--config", folder / "s.toml")
        # The mean of the 48 cells of order 1, so that some are split and some are not.
        ((rows_per_file,),) = agis.sql("SELECT count(*) / 48 FROM gaia_source")
        agis("release", "latest", folder / "release", "--rows-per-file", rows_per_file)
        yield agis, folder / "release"
    shutil.rmtree(folder)


def test_the_release_is_a_valid_dataset_of_every_source_with_a_report(released):
    import lsdb
    from hats.io.validation import is_valid_catalog

    agis, release = released
    assert is_valid_catalog(release, strict=True)
    catalogue = lsdb.open_catalog(release)
    assert len(catalogue) == agis.sql("SELECT count(*) FROM gaia_source")[0][0] >= 100_000
    assert len({pixel.order for pixel in catalogue.get_healpix_pixels()}) > 1
    assert list(catalogue.columns) == list(gaia_source.COLUMNS)
    assert (release / "report" / "report.html").stat().st_size > 100_000
    agis.here("verify", release)


@pytest.mark.parametrize(
    ("ra", "dec", "radius"), [(266.4, -29.0, 8.0), (0.0, 0.0, 5.0), (123.0, 89.0, 6.0), (45.0, 41.81, 1.5)]
)
def test_a_cone_search_gives_the_rows_that_sql_gives(released, ra, dec, radius):
    import lsdb

    agis, release = released
    found = lsdb.open_catalog(release).cone_search(ra, dec, 3600 * radius).compute().sort_values("source_id")
    expected = agis.sql(CONE, ra=ra, dec=dec, radius=radius)
    assert len(found) == len(expected) > 3
    for name, (kind, _) in gaia_source.COLUMNS.items():
        values = [getattr(row, name) for row in expected]
        if name == "designation":
            assert found[name].tolist() == values
        elif "float" in str(kind) or str(kind) == "double":
            own = kind.to_pandas_dtype()
            np.testing.assert_array_equal(found[name].to_numpy(own, na_value=np.nan), np.array(values, own), name)
        else:
            assert found[name].tolist() == values, name
