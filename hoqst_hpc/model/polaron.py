"""The partial polaron transform: tunnelling terms leave the Hamiltonian and become couplings."""

import dataclasses
import functools
import weakref
import zlib

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.formula import Formula
from hoqst_hpc.model.segment import Channel, Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix

# Most qubits and stages have couplings with the same entries, which at 20 qubits take 40 MB each.
_SHARED: "weakref.WeakValueDictionary[int, np.ndarray]" = weakref.WeakValueDictionary()


def to_polaron_frame(segment: Segment) -> Segment:
    """Transform the channels marked `polaron`, whose operators are still the Z of their qubits.

    With T the part of H that takes a qubit from 1 to 0, the new couplings are T + T† and
    i(T† − T). Their baths are independent, and κ(T + T†) stays in the Hamiltonian.
    """
    hamiltonian = segment.hamiltonian
    channels = [channel for channel in segment.channels if not channel.polaron]
    polarons = {c: tuple(map(qubit_bit, c.operators)) for c in segment.channels if c.polaron}
    terms = [(formula, matrix, _changed_bits(matrix)) for formula, matrix in hamiltonian.terms()]
    _check_covered(segment, [bit for bits in polarons.values() for bit in bits], terms)
    for channel, bits in polarons.items():
        frame = channel.bath.polaron()
        along_x, along_y = [], []
        for bit in bits:
            parts = [(f, _tunnelling(matrix, changed, bit)) for f, matrix, changed in terms]
            along_x.append(TimeMatrix.from_terms(parts, hamiltonian.dimension))
            along_y.append(along_x[-1].transformed(functools.partial(_turned, bit=bit)))
        dress = functools.partial(_dressed, bits=bits, kappa=frame.kappa)
        hamiltonian = hamiltonian.transformed(dress)
        quadratures = [(along_x, frame.x), (along_y, frame.y)]
        for couplings, bath in (
            [(along_x + along_y, frame.x)] if frame.x is frame.y else quadratures
        ):
            channels.append(Channel(tuple(couplings), bath, channel.lamb_shift, True, bits))
    return dataclasses.replace(segment, hamiltonian=hamiltonian, channels=tuple(channels))


def qubit_bit(operator: TimeMatrix) -> int:
    """Return the bit mask of the qubit whose Z this operator is."""
    matrix = operator.matrices[0]
    diagonal = matrix.diagonal()
    bit = int(np.argmax(diagonal != 1))
    expected = np.where(np.arange(len(diagonal)) & bit, -1, 1)
    is_z = bit.bit_count() == 1 and np.array_equal(diagonal, expected)
    if not (operator.is_constant and is_z and abs(matrix).sum() == len(diagonal)):
        mixed = " List the qubits last in `dims`." if len(diagonal).bit_count() > 1 else ""
        raise InputError(
            "polaron = true needs operators that are each one qubit's Z, such as Z0. "
            f"Put any factor, squared, into eta.{mixed}"
        )
    return bit


def flipped_bits(matrix: Matrix) -> int:
    """Return the mask of all qubits that some entry flips; 0 for a diagonal matrix."""
    return int(np.bitwise_or.reduce(_changed_bits(matrix), axis=None))


def flips(matrix: Matrix, bit: int) -> bool:
    return bool(flipped_bits(matrix) & bit)


def _changed_bits(matrix: Matrix) -> np.ndarray:
    """Return, for each stored entry, the bits in which its row and column differ; 0 for a zero."""
    rows = np.arange(matrix.shape[0], dtype=np.int32)
    if isinstance(matrix, np.ndarray):
        return (rows[:, None] ^ rows) * (matrix != 0)
    matrix = matrix.tocsr()
    changed = np.repeat(rows, np.diff(matrix.indptr))
    changed ^= matrix.indices
    changed[matrix.data == 0] = 0
    return changed


def _check_covered(
    segment: Segment, bits: list[int], terms: list[tuple[Formula, Matrix, np.ndarray]]
) -> None:
    if len(set(bits)) < len(bits):
        raise InputError("two polaron baths act on one qubit; give it one.", "noise")
    mask = sum(bits)
    others = [a for channel in segment.channels if not channel.polaron for a in channel.operators]
    others += [fluctuation.operator for fluctuation in segment.fluctuations]
    if any(flips(matrix, mask) for operator in others for matrix in operator.matrices):
        raise InputError(
            "another bath or fluctuator flips a polaron qubit, which the transform does not "
            "cover. Couple that qubit through Z alone, or set polaron = false.",
            "noise",
        )
    if any(flips(kick, mask) for kick in segment.kicks):
        raise InputError(
            "a pulse flips a polaron qubit and would leave its bath displaced, which the "
            "transform does not cover. Drive the qubit in the Hamiltonian, or set polaron = false.",
            "stages",
        )
    if any((np.bitwise_count(changed & mask) > 1).any() for _, _, changed in terms):
        raise InputError(
            "a term flips two polaron qubits at once, as X0*X1 does, which the transform "
            "does not cover. Set polaron = false for one of them.",
            "hamiltonian",
        )


def _tunnelling(matrix: Matrix, changed: np.ndarray, bit: int) -> Matrix:
    """Return the entries that flip a qubit."""
    if isinstance(matrix, np.ndarray):
        return _weighted(matrix, bit, kept=0, lowering=1, raising=1)
    return _selected(matrix, np.flatnonzero((changed & bit) != 0))


def _turned(tunnelling: Matrix, bit: int) -> Matrix:
    """Return i(T† − T), given T + T†."""
    if isinstance(tunnelling, np.ndarray):
        return _weighted(tunnelling, bit, kept=0, lowering=-1j, raising=1j)
    values = tunnelling.data * np.where(tunnelling.indices & bit, -1j, 1j)
    return _sparse(values, tunnelling.indices, tunnelling.indptr)


def _dressed(matrix: Matrix, bits: tuple[int, ...], kappa: float) -> Matrix:
    """Scale by κ the entries that flip one of these qubits."""
    if isinstance(matrix, np.ndarray):
        for bit in bits:
            matrix = _weighted(matrix, bit, kept=1, lowering=kappa, raising=kappa)
        return matrix
    values = np.where(_changed_bits(matrix) & sum(bits), kappa, 1.0) * matrix.data
    scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    return _selected(scaled, np.flatnonzero(values))


def _weighted(
    matrix: np.ndarray, bit: int, kept: float, lowering: complex, raising: complex
) -> np.ndarray:
    """Scale the entries that keep a qubit, take it from 1 to 0, and take it from 0 to 1."""
    state = np.sign(np.arange(len(matrix)) & bit)
    return matrix * np.array([kept, raising, lowering])[state[:, None] - state]


def _selected(matrix: Matrix, places: np.ndarray) -> Matrix:
    starts = np.searchsorted(places, matrix.indptr).astype(np.int32)
    result = sparse.csr_array(
        (matrix.data[places], matrix.indices[places].astype(np.int32), starts), shape=matrix.shape
    )
    result.sum_duplicates()  # now, because scipy would later sort the shared arrays in place
    return _sparse(result.data, result.indices, result.indptr)


def _sparse(values: np.ndarray, columns: np.ndarray, starts: np.ndarray) -> Matrix:
    size = len(starts) - 1
    result = sparse.csr_array((values, columns, starts), shape=(size, size))
    result.data, result.indices, result.indptr = map(_shared, (values, columns, starts))
    return result


def _shared(array: np.ndarray) -> np.ndarray:
    """Return an equal array that is already in use, or else this one."""
    known = _SHARED.setdefault(zlib.crc32(array.data), array)
    return known if known.dtype == array.dtype and np.array_equal(known, array) else array
