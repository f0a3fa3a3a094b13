"""The vendors' byte examples, and the parsers against anything at all."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linestream import DamagedScanError, InstrumentError
from linestream.drivers.bases.scpi_instrument import read_block
from linestream.drivers.links.number_list import parse_numbers
from linestream.drivers.ocean.binary_protocol import ACK_WANTED, Message, encode, read_message
from linestream.drivers.ocean.letter_frame import read_frame
from linestream.drivers.registry import make_driver
from linestream.sim_instrument.instruments.ocean_serial import pack_pixels
from linestream.sim_instrument.instruments.yokogawa_osa import real

from .driver_kit import Recording

fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=100)
hexes = bytes.fromhex
TRAILER = hexes("14000000") + bytes(16) + hexes("C5C4C3C2")
FRAME_START = hexes("02 FFFF 0000 0001 000A 0000 0000 0000")
PLAIN = [15, 23, 46, 98, 231, 509, 1023, 2432, 3245, 1984]
LAMP = [
    185, 2151, 836, 453, 210, 118, 90, 89, 87, 89, 86, 88, 98, 121, 383, 1162, 634, 356, 211, 132,
    88, 83, 86, 82, 91, 92, 81, 80, 84, 84, 85, 83, 80, 80, 88, 94, 90, 103, 111, 138,
]  # fmt: skip


def test_sts_requests_are_the_documented_bytes():
    set_100_ms = hexes("C1C0 0011 0400 0000 10001100") + bytes(11) + hexes("04 A0860100") + bytes(12) + TRAILER
    assert encode(Message(0x00110010, struct.pack("<I", 100_000), ACK_WANTED), checksum=False) == set_100_ms
    get_spectrum = hexes("C1C0 0011 0000 0000 00111000") + bytes(28) + TRAILER
    assert encode(Message(0x00101100), checksum=False) == get_spectrum


def test_the_sts_simulator_answers_with_2112_bytes(connect):
    _, driver = connect("ocean-sts")
    driver.link.write(encode(Message(0x00101100), checksum=False))
    reply = driver.link.read(2112)
    assert (reply[40:44], reply[-4:]) == (hexes("14080000"), hexes("C5C4C3C2"))


def test_the_older_sts_protocol_version_is_read():
    message = bytearray(encode(Message(7, b"abc"), checksum=False))
    message[2:4] = hexes("0010")
    assert read_message(Recording(message)).data == b"abc"


def test_the_single_letter_simulator_answers_as_documented(connect):
    _, driver = connect("ocean-serial")
    exchanges = {"6242": "06", "76": "0603E8", "490064": "06", "3F49": "060064", "20": "15", "490000": "15"}
    for request, reply in (exchanges | {"69000186A0": "06", "49000A": "06", "6B0000": "06"}).items():
        driver.link.write(hexes(request))
        assert driver.link.read(len(reply) // 2) == hexes(reply)
    driver.link.write(b"S")
    frame = driver.link.read(4113)
    assert (frame[:15], frame[-2:]) == (FRAME_START, hexes("FFFD"))


@pytest.mark.parametrize("trailer", ["2586 FFFD", "FFFD 2586"])
def test_the_plain_checksum_example(trailer):
    pixels = struct.pack(">10H", *PLAIN)
    assert pack_pixels(PLAIN, compress=False) == (pixels, 0x2586)
    assert read_frame(Recording(FRAME_START + pixels + hexes(trailer)), 10, False, 0)[0].tolist() == PLAIN


def test_the_compression_example():
    packed, checksum = pack_pixels(LAMP, compress=True)
    assert (len(packed), checksum) == (60, 0x2C13)
    assert packed.startswith(hexes("8000B9 800867 800344 8001C5 8000D2 A4 E4 FF"))
    assert read_frame(Recording(FRAME_START + packed + hexes("2C13 FFFD")), 40, True, 0)[0].tolist() == LAMP


def test_the_yokogawa_examples():
    payload = hexes("CEC9E6053301BA3E") + hexes("0000000000406AC0") * 100
    for header in (b"#3808", b"#6000808"):
        link = Recording(header + payload + b"\r\nnext\r\n")
        assert read_block(link, "<f8", 101)[:2].tolist() == [1550e-9, -210.0]
        assert link.read_line(10) == b"next"
    assert (real(850e-9), real(-210.0)) == ("+8.50000000E-007", "-2.10000000E+002")


def scope_reading(name, replies, tmp_path):
    table = {"driver": name, "resource": "TCPIP::127.0.0.1::1::SOCKET", "fsr": 1, "rise_time": 1, "finesse": 9}
    driver = make_driver(table, tmp_path)
    driver._link = Recording(replies)
    driver._link.write = lambda data: None
    return driver._waveform(1)


def test_the_rigol_preamble_example(tmp_path):
    preamble = b"0,0,1200,1,2.000000e-05,-1.456000e-02,0,4.000000e-02,-75,127\n1200\n"  # and the depth
    waveform = scope_reading("rigol-scope", preamble + b"#9000001200" + b"\x8e" * 1200 + b"\n", tmp_path)
    assert waveform.volts[0] == pytest.approx(3.6)
    assert waveform.seconds[1] == pytest.approx(-0.01454)
    with pytest.raises(DamagedScanError, match="got 600 points of 1200"):
        scope_reading("rigol-scope", preamble + b"#9000000600" + b"\x8e" * 600 + b"\n", tmp_path)
    with pytest.raises(DamagedScanError, match="preamble"):
        scope_reading("rigol-scope", b"0,2,600,2,0.000000,-0.000006,0,0.008000,50,127\n", tmp_path)


def test_keysight_reserved_codes_are_not_taken_for_volts(tmp_path):
    words = struct.pack(">4H", 0, 1, 0x8100, 0xFFFF)
    waveform = scope_reading(
        "keysight-scope", b"+1,+0,+4,+1,1E-6,0,+0,1E-4,2,+32768\n#800000008" + words + b"\n", tmp_path
    )
    np.testing.assert_allclose(waveform.volts, [np.nan, waveform.floor, 2.0256, waveform.ceiling])
    assert not (waveform.volts[:2] > waveform.floor).any()


@pytest.mark.parametrize("line", [b"131,129,140,", b"131,129,140", b" 131; 129; 140\r", b"131\t129  1.4e2"])
def test_number_lists_in_their_usual_forms(line):
    assert parse_numbers(line, "").tolist() == [131, 129, 140]


@pytest.mark.parametrize(
    "line", [b"", b"1,,3", b",1,2", b"1,2 3", b"1_0,2", b"nan,1", b"1e999,2", b"1,5;2,5", b"1,\xff"]
)
def test_a_mangled_number_list_is_refused(line):
    with pytest.raises(DamagedScanError):
        parse_numbers(line, "")


def test_sizes_are_refused_before_their_bytes_are_awaited():
    with pytest.raises(DamagedScanError, match="999999999 bytes"):
        read_block(Recording(b"#9999999999"), "u1", 1000)
    with pytest.raises(DamagedScanError, match="impossible"):
        read_message(Recording(encode(Message(1), False)[:40] + b"\xff" * 4))
    with pytest.raises(DamagedScanError, match="limit of 100 bytes"):
        Recording(b"1" * 200 + b"\n").read_line(100)


def ocean_frame(counts, compress, bare_first=False):
    pixels, checksum = pack_pixels(counts, compress, bare_first)
    return FRAME_START + pixels + struct.pack(">H", checksum) + b"\xff\xfd"


SAMPLES = {
    encode(Message(0x100, b"serial"), checksum=False): read_message,
    ocean_frame(LAMP, False): lambda link: read_frame(link, 40, False, 0),
    ocean_frame(LAMP, True): lambda link: read_frame(link, 40, True, 0),
    b"#216" + bytes(range(16)) + b"\r\n": lambda link: read_block(link, "<f8", 100),
    b"12,-3.5e2,7,\r\n": lambda link: parse_numbers(link.read_line(100), ""),
}


@settings(fuzz, max_examples=400)
@given(st.sampled_from(list(SAMPLES)), st.integers(0, 99), st.integers(0, 99), st.binary(max_size=70))
def test_a_parser_raises_nothing_but_instrument_errors(sample, start, removed, inserted):
    start %= len(sample)
    with suppress(InstrumentError):
        assert SAMPLES[sample](Recording(sample[:start] + inserted + sample[start + removed % 8 :])) is not None


@fuzz
@given(st.lists(st.integers(0, 65535) | st.integers(900, 1100), min_size=1, max_size=30), st.booleans(), st.booleans())
def test_any_pixels_survive_a_frame(counts, compress, bare_first):
    frame = ocean_frame(counts, compress, bare_first and counts[0] >> 8 != 0x80)
    assert read_frame(Recording(frame), len(counts), compress, 0)[0].tolist() == counts


@fuzz
@given(st.integers(0, 8 * 44 - 1), st.integers(8 * 15, 8 * 99 - 1))
def test_a_flipped_bit_fails_a_checksum(in_message, in_frame):
    message, frame = bytearray(encode(Message(0x100, b"serial"), checksum=True)), bytearray(ocean_frame(LAMP, False))
    message[in_message // 8] ^= 1 << in_message % 8
    frame[in_frame // 8] ^= 1 << in_frame % 8
    with pytest.raises(InstrumentError):
        read_frame(Recording(frame), 40, False, 0)
    if message[22]:  # the one bit that says there is a checksum cannot guard itself
        with pytest.raises(InstrumentError):
            read_message(Recording(message))
