import numpy as np
import pytest

from lshstore import InvalidInputError


def forms_of(bits):
    packed, number = np.packbits(bits), int("".join(map(str, bits.astype(int))), 2)
    digits = packed.tobytes().hex()
    forms = [bits, bits.tolist(), bits.astype(np.uint8), bits.astype(">f8"), tuple(bits.astype(int).tolist())]
    forms += [packed.tobytes(), bytearray(packed), memoryview(packed.tobytes())]
    forms += [digits, f" 0X{digits.upper()}\n", digits[: (len(bits) + 3) // 4]]
    forms += [number, number - (int(bits[0]) << len(bits))]
    return forms + [packed, packed.tolist()] * (len(bits) > 1)


@pytest.mark.parametrize("dim", [1, 4, 8, 12, 63, 64, 65, 256, 1001])
def test_all_forms_of_the_same_bits_are_one_point(make_index, rng, dim):
    index, (bits, other) = make_index("hamming", dim, r=0), rng.random((2, dim)) < 0.5
    bits[0] = True
    ids = index.insert_many(forms := forms_of(bits))
    assert {item.point.tobytes() for item in index.get_many(ids)} == {np.packbits(bits).tobytes()}
    assert all(index.within(form).ids == ids for form in forms)
    assert {index.query(form, 1)[0].distance for form in forms_of(other)} == {(bits != other).sum()}


@pytest.mark.parametrize("dtype", ["i8", "u8", ">i8", ">u8"])
def test_a_column_of_64_bit_hashes_is_signed_or_not(make_index, dtype):
    index, hashes = make_index("hamming", 64), np.array([1, 2**63, 2**64 - 2], np.uint64).astype(dtype)
    index.insert_many(hashes)
    assert [index.get(id).point.tobytes().hex() for id in index] == [f"{n:016x}" for n in (1, 2**63, 2**64 - 2)]
    assert index.query(hashes[2], 1)[0] == index.query(-2, 1)[0] == (2, 0, None)


@pytest.mark.parametrize(
    ("points", "dim"),
    [(["abc"], 12), ([b"abc"], 24), ([[0, 1, 1]], 3), (np.ones((2, 3), bool), 3), (np.ones((2, 3), np.uint8), 24)],
)
def test_the_first_points_tell_dim(make_index, points, dim):
    index = make_index("hamming")
    index.insert_many(points)
    assert index.stats()["dim"] == dim


def test_an_integer_cannot_tell_dim(make_index):
    with pytest.raises(InvalidInputError, match="Give `dim`"):
        make_index("hamming").insert(5)


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ("ab", "2 hex digits"),
        ("a g", "not of hex"),
        ("abc1", "padding"),
        (b"a", "1 bytes"),
        (b"aa", "padding"),
        (4096, "does not fit"),
        (-2049, "does not fit"),
        ([2] * 12, "other than 0 and 1"),
        ([np.nan] * 12, "other than 0 and 1"),
        ([256, 0], "bytes from 0 to 255"),
        ([1.5, 0], "bytes from 0 to 255"),
        ([True, False], "bytes from 0 to 255"),
        ([0] * 11, "11 values"),
        (1.0, "single float"),
        (True, "single bool"),
        (None, ""),
    ],
)
def test_bad_bits_are_refused_by_row(make_index, point, cause):
    index = make_index("hamming", 12)
    with pytest.raises(InvalidInputError, match=f"row 1 .*{cause}"):
        index.insert_many(["abc", point])
    with pytest.raises(InvalidInputError, match=f"The query .*{cause}"):
        index.query(point)
    assert len(index) == 0


def test_a_masked_hash_is_refused(make_index):
    with pytest.raises(InvalidInputError, match="row 1 has masked"):
        make_index("hamming", 64).insert_many(np.ma.array([1, 2], mask=[False, True]))


def test_an_image_hash_is_a_point(make_index, rng):
    imagehash = pytest.importorskip("imagehash")
    hashes = [imagehash.ImageHash(bits) for bits in rng.random((3, 8, 8)) < 0.5]
    (index := make_index("hamming")).insert_many(hashes[:2])
    index.insert(hashes[2])
    assert [index.get(i).point.tobytes().hex() for i in range(3)] == list(map(str, hashes))
    assert index.query(hashes[0], 3).distances.tolist() == sorted(hashes[0] - other for other in hashes)
