# The twins of primitives.py, which are compiled into each module that uses them.

cimport libc.math
from libc.math cimport INFINITY, cos, exp, isfinite, log, sin, sqrt


cdef inline Py_ssize_t trunc(double value) noexcept nogil:
    return <Py_ssize_t>value


cdef inline Py_ssize_t floor(double value) noexcept nogil:
    cdef Py_ssize_t whole = <Py_ssize_t>value
    return whole - (value < whole)


cdef inline Py_ssize_t ceil(double value) noexcept nogil:
    return -floor(-value)


cdef inline double dot(double[::1] a, Py_ssize_t at_a, double[::1] b, Py_ssize_t at_b, Py_ssize_t count) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += a[at_a + i] * b[at_b + i]
    return total


cdef inline void add_scaled(
    double[::1] target, Py_ssize_t at_target, double factor, double[::1] source, Py_ssize_t at_source, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[at_target + i] += factor * source[at_source + i]


cdef inline void copy(double[::1] target, double[::1] source, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(low, high):
        target[i] = source[i]


cdef inline void fill(double[::1] target, double value, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(low, high):
        target[i] = value


cdef inline double clamp(double value, double least, double most) noexcept nogil:
    return min(value, most) if value > least else least


cdef inline double erfc(double x) noexcept nogil:
    cdef double root = 1 + x * (0.278393 + x * (0.230389 + x * (0.000972 + x * 0.078108)))
    return 1 / ((root * root) * (root * root))


cdef inline Py_ssize_t apart(Py_ssize_t first, Py_ssize_t second) noexcept nogil:
    return max(first - second, second - first)


cdef inline Py_ssize_t first_at(double[::1] rising, double value, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline double quantile(double[::1] values, Py_ssize_t count, double share) noexcept nogil:
    # Hoare's selection. The scans are bounded, so that a NaN cannot lead them out of the array.
    cdef Py_ssize_t low = 0, high = count - 1, wanted = <Py_ssize_t>(share * (count - 1) + 0.5), left, right
    cdef double pivot
    if count < 1:
        return 0
    while low < high:
        pivot = values[wanted]
        left = low
        right = high
        while left <= right:
            while left < high and values[left] < pivot:
                left += 1
            while right > low and values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if right < wanted:
            low = left
        if wanted < left:
            high = right
    return values[wanted]
