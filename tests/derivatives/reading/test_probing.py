import numpy as np

from casppd.derivatives.reading.probing import vector_offset


def test_words_that_only_look_like_a_vector_are_not_followed():
    numbers = np.arange(3.0)
    address = numbers.ctypes.data
    words = np.array([16, 40, 40, address, address + 24, address + 24], np.uintp)
    assert vector_offset(words.ctypes.data, 6, 24, numbers.tobytes()) == 24
    assert vector_offset(words.ctypes.data, 5, 24, numbers.tobytes()) is None
