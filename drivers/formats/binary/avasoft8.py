"""Reads the files of Avantes AvaSoft 8: .Raw8, .Rwd8, .Abs8, .Trm8, .Rfl8, .Irr8 and their kin."""

import ctypes

from avaread.AvaTypes import AVSInfoBlock, AVSPreamble
from avaread.reader import AVSChannel

from linestream.drivers.formats.binary.frames import named_table
from linestream.drivers.formats.binary.scratch import scratch_copy
from linestream.drivers.formats.options import ReadOptions
from linestream.drivers.formats.table import DataTable

_LENGTH_WRAP = 2**16


def read_tables(raw: bytes, options: ReadOptions, notes: list[str]) -> list[DataTable]:
    """Return a table for each spectrometer channel.

    Whatever the mode, a file holds the counts, the dark and the reference.
    """
    tables = []
    start = ctypes.sizeof(AVSPreamble)
    with scratch_copy(raw) as path, path.open("rb") as file:
        for _ in range(AVSPreamble.from_buffer_copy(raw).channels):
            file.seek(start)
            channel = AVSChannel.from_buffer(file)
            if len(channel.data) != channel.pixels:
                raise ValueError("it is cut short")
            signals = {"Sample": channel.scope, "Dark": channel.dark, "Reference": channel.ref}
            tables.append(named_table(channel.wavelength, "nm", signals))
            # avaread keeps 16 bits of a channel's length, too few for the next channel to be found after 4096 pixels.
            min_length = ctypes.sizeof(AVSInfoBlock) + channel.data.nbytes
            start += min_length + (channel.blockLength - min_length) % _LENGTH_WRAP + AVSChannel.PADDING
    return tables
