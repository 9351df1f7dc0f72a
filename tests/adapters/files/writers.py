"""Small writers of the formats that the tests have no library for."""

import struct

import edfio
import numpy as np


def write_signals(path, signals, fs=100, began=None, annotations=None):
    """An EDF file of labelled arrays."""
    edfio.Edf(
        [edfio.EdfSignal(np.asarray(x, float), fs, label=label) for label, x in signals.items()],
        recording=edfio.Recording(startdate=began and began.date()),
        starttime=began and began.time(),
        annotations=annotations,
    ).write(path)
    return path


def write_xdf(path, streams, began=""):
    """Each stream is its name, type, declared rate, description, stamps and rows."""

    def block(tag, content):
        return b"\4" + struct.pack("<IH", len(content) + 2, tag) + content

    date = f"<datetime>{began}</datetime>" if began else ""
    data = b"XDF:" + block(1, f"<info><version>1.0</version>{date}</info>".encode())
    for number, (name, kind, fs, described, stamps, rows) in enumerate(streams, 1):
        key, is_text = struct.pack("<I", number), isinstance(rows[0], str)
        rows = rows if is_text else np.reshape(rows, (len(rows), -1)).astype("<f8")
        info = (
            f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{fs}</nominal_srate>"
            f"<channel_count>{1 if is_text else rows.shape[1]}</channel_count>"
            f"<channel_format>{'string' if is_text else 'double64'}</channel_format>"
            f"<desc>{described}</desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bd", 8, t) + (bytes([1, len(r)]) + r.encode() if is_text else r.tobytes())
            for t, r in zip(stamps, rows, strict=True)
        )
        data += block(2, key + info.encode())
        data += block(3, key + struct.pack("<BI", 4, len(rows)) + samples)
        data += block(4, key + struct.pack("<2d", stamps[0], 0))
    path.write_bytes(data)
    return path
