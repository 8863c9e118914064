// The records of arguments.py, and the bases, rules and pencils, checked and read field by field.
#pragma once

#include "arrays.hpp"

namespace afieti {

inline bool ascends(const std::vector<double>& values) {
    for (std::size_t i = 0; i < values.size(); ++i)
        if (!std::isfinite(values[i]) || (i && values[i] < values[i - 1])) return false;
    return true;
}

inline Table table_of(const py::object& basis, const py::object& rule) {
    const Array given_knots(basis.attr("knots")), given_points(rule.attr("points"));
    const Index count = given_knots.size(), degree = basis.attr("degree").cast<Index>();
    const auto knots = copy_of(given_knots, count);
    const auto points = copy_of(given_points, given_points.size());
    require(degree >= 1 && degree < count / 2, "the knots are too few for the degree");
    require(ascends(knots) && knots[degree] < knots[degree + 1] &&
                knots[count - degree - 2] < knots[count - degree - 1],
            "the knots must ascend, with no empty element at an end");
    require(!points.empty() && ascends(points) && points.front() >= knots[degree] &&
                points.back() <= knots[count - degree - 1],
            "the points must ascend within the knots");
    return Table(knots, degree, points, copy_of(Array(rule.attr("weights")), points.size()));
}

inline int dimension_of(Index directions) {
    require(directions == 2 || directions == 3, "expected 2 or 3 directions");
    return int(directions);
}

inline int components_of(Index components, int dimension) {
    require(components == 1 || components == dimension, "expected 1 component, or 1 per direction");
    return int(components);
}

inline Tables tables_of(int d, const py::tuple& bases, const py::tuple& rules) {
    require(int(bases.size()) == d && int(rules.size()) == d,
            "expected a basis and a rule for each direction");
    Tables tables;
    for (int a = 0; a < d; ++a) tables[a + 3 - d] = table_of(bases[a], rules[a]);
    return tables;
}

inline Pencil pencil_of(const py::object& given, Index n, Borrowed& arrays) {
    require(n >= 2, "expected at least 2 functions in each direction");
    const auto square = [&](const char* name) {
        return Dense{arrays.input(given.attr(name), n * n), n, n};
    };
    return {square("modes"), square("arrow_modes"), square("arrow_inverse"),
            arrays.input(given.attr("eigenvalues"), n), arrays.input(given.attr("arrow"), 3 * n)};
}

// A batch of affine pieces, together with the arrays that it points to.
class AffinePieces : public AffineBatch {
    Borrowed arrays;

public:
    explicit AffinePieces(const py::object& given) {
        const Array given_moduli(given.attr("moduli"));
        const int d = dimension = dimension_of(py::len(given.attr("bases")));
        const int c = components = components_of(length(given_moduli, 1, 5), d);
        pieces = length(given_moduli, 0, 5);
        space = tables_of(d, given.attr("bases"), given.attr("rules"));
        moduli = arrays.input(given_moduli, pieces * c * c * d * d);
        masses = arrays.input(given.attr("masses"), pieces);
    }
};

// Hands out the tangents that a Python iterator yields in slabs, so that only one slab is alive.
class Slabs {
    py::iterator iterator;
    Array slab;
    Index used = 0;

public:
    explicit Slabs(const py::object& iterable) : iterator(py::iter(iterable)) {}

    const double* take(Index count) {
        if (used == slab.size()) {
            if (used) ++iterator;
            require(iterator != py::iterator::sentinel(), "the slabs of the tangent ended early");
            slab = iterator->cast<Array>();
            used = 0;
        }
        require(used + count <= slab.size(), "a slab must hold whole lines of points");
        used += count;
        return numbers(slab, slab.size()) + used - count;
    }
};

// A batch of curved pieces, together with the tables and the arrays that it points to.
class CurvedPieces : public Batch {
    Borrowed arrays;
    std::map<PyObject*, Quadrature> quadratures;  // by the identity of a piece's rules
    std::optional<Slabs> slabs;

public:
    explicit CurvedPieces(const py::object& given) {
        const py::tuple bases = given.attr("bases"), geometry_bases = given.attr("geometry_bases");
        const auto rules = given.attr("rules").cast<std::vector<py::object>>();
        dimension = dimension_of(bases.size());
        require(!rules.empty(), "expected at least one piece");
        for (const py::object& rule : rules) {
            if (!quadratures.count(rule.ptr()))
                quadratures[rule.ptr()] = {tables_of(dimension, bases, rule),
                                           tables_of(dimension, geometry_bases, rule)};
            pieces.push_back({&quadratures[rule.ptr()], nullptr, nullptr, nullptr, false});
        }
        const Index n = functions(space());
        const Index net = (dimension + 1) * functions(pieces[0].quadrature->geometry);
        const double* homogeneous = arrays.input(given.attr("homogeneous"), count() * net);
        const double* weights = arrays.optional(given.attr("weights"), count() * n);
        for (Index k = 0; k < count(); ++k) {
            pieces[k].homogeneous = homogeneous + k * net;
            pieces[k].weights = weights ? weights + k * n : nullptr;
        }
    }

    Index count() const { return pieces.size(); }
    const Tables& space() const { return pieces[0].quadrature->space; }

    // Reads the densities, which are one number per piece, or one per point.
    void read_densities(const Array& given) {
        const auto points = [](const Piece& piece) { return points_of(piece.quadrature->space); };
        const bool graded = given.size() != count();
        Index total = 0;
        for (const Piece& piece : pieces) total += graded ? points(piece) : 1;
        const double* density = arrays.input(given, total);
        for (Piece& piece : pieces) {
            piece.density = density;
            piece.graded = graded;
            density += graded ? points(piece) : 1;
        }
    }

    // Reads the law of the pieces, and returns its number of components.
    int read_tangents(const py::object& given) {
        const int c = components_of(given.attr("components").cast<Index>(), dimension);
        const bool strain_only = c > 1 && given.attr("strain_only").cast<bool>();
        const Index size = c * dimension * c * dimension;
        const double* constant = arrays.optional(given.attr("constant"), count() * size);
        if (!constant) slabs.emplace(given.attr("slabs"));
        const auto next = [this, size](Index points) { return slabs->take(points * size); };
        for (Index k = 0; k < count(); ++k)
            tangents.push_back({c, strain_only, constant ? constant + k * size : nullptr, next});
        return c;
    }
};

}  // namespace afieti
