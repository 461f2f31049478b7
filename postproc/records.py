"""Trees of arrays, numbers and strings, to and from HDF5 groups."""

import h5py
import numpy as np

from .arrays import Records


def write_records(group: h5py.Group, records: Records, *, checksums: bool = False) -> None:
    for name, value in records.items():
        if isinstance(value, dict):
            write_records(group.create_group(name), value, checksums=checksums)
        elif isinstance(value, str):
            group[name] = value
        else:
            array = np.asarray(value)
            group.create_dataset(name, data=array, fletcher32=checksums and array.ndim > 0 and array.size > 0)


def read_records(group: h5py.Group) -> Records:
    """The inverse of `write_records`. Scalars come back as Python numbers."""
    records: Records = {}
    for name, item in group.items():
        if isinstance(item, h5py.Group):
            records[name] = read_records(item)
        elif h5py.check_string_dtype(item.dtype):
            records[name] = item.asstr()[()]
        else:
            records[name] = item[()].item() if item.shape == () else item[()]
    return records
