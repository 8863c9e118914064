// NumPy arrays as checked pointers, so that no argument can make a kernel go out of bounds.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/stl.h>

#include "kernels.hpp"

namespace afieti {

namespace py = pybind11;

// An array of float64 in C order. An argument of another type or order is converted.
using Array = py::array_t<double, py::array::c_style>;

inline void require(bool holds, const char* message) {
    if (!holds) throw py::value_error(message);
}

// Returns the numbers of an array, after checking their type, their layout and their count.
inline const double* numbers(const py::array& array, Index count) {
    if (!py::isinstance<Array>(array) || std::uintptr_t(array.data()) % alignof(double))
        throw py::type_error("expected an aligned, contiguous array of float64");
    if (array.size() != count)
        throw py::value_error(py::str("expected {} numbers, not {}").format(count, array.size()));
    return static_cast<const double*>(array.data());
}

inline double* writable_numbers(py::array& array, Index count) {
    require(array.writeable(), "the output is read-only");
    return const_cast<double*>(numbers(array, count));
}

inline std::vector<double> copy_of(const Array& array, Index count) {
    const double* first = numbers(array, count);
    return {first, first + count};
}

// Returns the length of an axis, after checking that the array has `rank` axes, none empty.
inline Index length(const Array& array, int axis, int rank) {
    require(array.ndim() == rank, "the array has the wrong number of axes");
    require(array.size() > 0, "expected an array that is not empty");
    return array.shape(axis);
}

// Keeps the arrays of a record alive, since they may be converted copies.
class Borrowed {
    std::vector<Array> arrays;

public:
    const double* input(const py::object& array, Index count) {
        return numbers(arrays.emplace_back(array), count);
    }
    const double* optional(const py::object& array, Index count) {
        return array.is_none() ? nullptr : input(array, count);
    }
};

}  // namespace afieti
