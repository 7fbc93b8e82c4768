import gzip

import h5py
import numpy as np
import pytest

import conker_dask as ck


def test_a_truncated_gzipped_hdf5_map_is_named(tmp_path):
    path = tmp_path / "cut.h5"
    with h5py.File(path, "w") as file:
        file["delta"] = np.random.default_rng(0).random((24, 24, 24))
    packed = gzip.compress(path.read_bytes(), 1)
    path.write_bytes(packed[: len(packed) * 9 // 10])
    with pytest.raises(ck.ConkerError, match=r"cut\.h5: the file is truncated"):
        ck.run(map=path, cell_size=5, edges="10:30:10")
