// The functions that Python calls. Each checks its arguments, makes its outputs and calls a kernel.
//
// A kernel copies what it keeps. In the shapes, d is the dimension and c the number of components.
// stiffness.py describes the functions that it wraps in its own types.
#include "arguments.hpp"
#include "csr.hpp"
#include "sequence.hpp"

namespace afieti {
namespace {

// Returns the instruction sets that this processor can run, the fastest first.
std::vector<const Kernels*> available() {
    std::vector<const Kernels*> sets;
#ifdef AFIETI_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl"))
            sets.push_back(&avx512_kernels);
        sets.push_back(&avx2_kernels);
    }
#endif
    sets.push_back(&portable_kernels);
    return sets;
}

const Kernels* kernels;  // those in use: the fastest, unless a test picks others

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const Kernels* set : available()) names.push_back(set->name);
    return names;
}

void use_instruction_set(const std::string& name) {
    for (const Kernels* set : available())
        if (set->name == name) kernels = set;
    if (kernels->name != name)
        throw py::value_error("this processor has no instruction set '" + name + "'");
}

// These two take the arrays as they are, since a converted copy would lose the result.
void apply(const Routine& routine, const py::array& input, py::array& output) {
    if (!routine.inputs) throw py::type_error("wrong number of arrays");
    const double* x = numbers(input, routine.inputs);
    double* out = writable_numbers(output, routine.outputs);
    const std::less_equal<const double*> before;
    require(before(x + routine.inputs, out) || before(out + routine.outputs, x),
            "the input and the output overlap");
    routine.run(x, out);
}

void apply_in_place(const Routine& routine, py::array& array) {
    if (routine.inputs) throw py::type_error("wrong number of arrays");
    routine.run(nullptr, writable_numbers(array, routine.outputs));
}

// Joins the routines of consecutive parts of an array. A part's later routines work in place.
Routine in_turn(const std::vector<Routines>& parts) {
    require(!parts.empty(), "expected at least one part");
    const auto sequence = std::make_shared<Sequence>();
    for (const Routines& steps : parts) {
        require(sequence->takes(steps), "the routines do not fit together");
        sequence->add(steps);
    }
    const auto run = [sequence](const double* x, double* out) { sequence->run(x, out); };
    return {sequence->inputs, sequence->outputs, run};
}

// Returns the in-place map that changes nothing, for `in_turn` to join with others.
Routine identity(Index size) {
    require(size > 0, "expected a size above 0");
    return {0, size, [](const double*, double*) {}};
}

// Returns the map that applies M₁ ⊗ … ⊗ M_d to each component, for dense matrices M.
Routine kron_map(const std::vector<Array>& matrices, Index components) {
    constexpr double most_entries = 1e15;  // far more than any memory, and far from an overflow
    std::vector<Dense> factors;
    double largest = components;
    for (const Array& m : matrices) {
        factors.push_back({numbers(m, m.size()), length(m, 0, 2), length(m, 1, 2)});
        largest *= std::max(m.shape(0), m.shape(1));
    }
    require(!factors.empty() && factors.size() <= 3, "expected 1 to 3 matrices");
    require(components > 0 && largest < most_entries, "the number of components is out of range");
    return kernels->kron(factors, components);
}

// Returns, for each piece, the orthogonal projection that removes some affine fields in place.
// The constants of each component are always removed.
//   coordinates (pieces, d, nodes): an orthonormal basis of the linear functions at the nodes,
//     which is orthogonal to the constants too.
//   projectors (pieces, c·d, c·d): onto the linear fields to remove. They act on a field's
//     coefficients in that basis, by component.
Routines projections(Index components, const Array& coordinates, const Array& projectors) {
    const Index pieces = length(coordinates, 0, 3), n = length(coordinates, 2, 3);
    const int d = dimension_of(length(coordinates, 1, 3));
    const int c = components_of(components, d), size = c * d * c * d;
    const double* bases = numbers(coordinates, pieces * d * n);
    const double* matrices = numbers(projectors, pieces * size);
    Routines routines;
    for (Index k = 0; k < pieces; ++k)
        routines.push_back(kernels->projection(c, {bases + k * d * n, d, n}, matrices + k * size));
    return routines;
}

// Returns det J (m, q) and J⁻ᵀ (d, d, m, q), which is zero where det J is.
auto invert(const Array& jacobians) {
    require(jacobians.ndim() == 4, "the array has the wrong number of axes");
    const Index d = dimension_of(jacobians.shape(0));
    const Index m = jacobians.shape(2), q = jacobians.shape(3);
    const double* given = numbers(jacobians, d * d * m * q);
    Array determinants({m, q}), inverses({d, d, m, q});
    kernels->invert(d, m * q, given, determinants.mutable_data(), inverses.mutable_data());
    return std::tuple(determinants, inverses);
}

// Returns a NURBS function's values (c, m, q) and derivatives (c, d, m, q), by the quotient rule.
//   sums (1 + d, c, m, q): its numerators and their derivatives by the parameters. If it is
//     `rational`, the denominator is one more component.
//   inverses (d, d, m, q): J⁻ᵀ, for derivatives by x; or None, for those by the parameters.
auto differentiate(const Array& sums, bool rational, const std::optional<Array>& inverses) {
    require(sums.ndim() == 4 && sums.shape(1) > rational, "the sums have the wrong shape");
    const Index d = dimension_of(sums.shape(0) - 1), c = sums.shape(1) - rational;
    const Index m = sums.shape(2), q = sums.shape(3);
    const PointSums function{int(d), c, m * q, rational, numbers(sums, sums.size())};
    const double* matrices = inverses ? numbers(*inverses, d * d * m * q) : nullptr;
    Array values({c, m, q}), slopes({c, d, m, q});
    kernels->differentiate(function, matrices, values.mutable_data(), slopes.mutable_data());
    return std::tuple(values, slopes);
}

// Makes an array of shape (pieces, c, n₁, …, n_d).
Array nodal_array(Index pieces, Index c, int d, const Tables& space) {
    std::vector<Index> shape{pieces, c};
    for (int axis = 3 - d; axis < 3; ++axis) shape.push_back(space[axis].size);
    return Array(shape);
}

auto affine_products(const py::object& pieces) {
    const AffinePieces batch(pieces);
    Array diagonal = nodal_array(batch.pieces, batch.components, batch.dimension, batch.space);
    return std::tuple(kernels->affine(batch, diagonal.mutable_data()), diagonal);
}

auto curved_stiffness(const py::object& pieces, const py::object& tangents) {
    CurvedPieces batch(pieces);
    const Index c = batch.read_tangents(tangents), d = batch.dimension, count = batch.count();
    Array diagonal = nodal_array(count, c, d, batch.space()), mean({count, c, d}), density(count);
    Profile profile{mean.mutable_data(), density.mutable_data(), {}};
    std::vector<Array> deviations;
    for (Index axis = 3 - d; axis < 3; ++axis) {
        Index points = 0;
        for (const Piece& piece : batch.pieces) points += piece.quadrature->space[axis].points;
        deviations.push_back(Array({points, c, d}));
        profile.deviations[axis] = deviations.back().mutable_data();
    }
    Routines products = kernels->curved(batch, diagonal.mutable_data(), profile);
    return std::tuple(std::move(products), diagonal, mean, density, deviations);
}

auto curved_mass(const py::object& pieces, Index components, const Array& densities) {
    CurvedPieces batch(pieces);
    batch.read_densities(densities);
    const int c = components_of(components, batch.dimension);
    Array diagonal = nodal_array(batch.count(), 1, batch.dimension, batch.space());
    return std::tuple(kernels->curved_mass(batch, c, diagonal.mutable_data()), diagonal);
}

Routine pressure_coupling(const py::object& piece, const py::object& pressures, const Array& scales,
                          const Array& compliances) {
    const CurvedPieces batch(piece), other(pressures);
    bool alike = batch.count() == 1 && other.count() == 1 && batch.dimension == other.dimension;
    for (int a = 0; alike && a < 3; ++a) alike = batch.space()[a].points == other.space()[a].points;
    require(alike, "expected one piece in two sets of bases, with one rule");
    const Index points = points_of(batch.space());
    return kernels->coupling(batch, other.space(), numbers(scales, points),
                             numbers(compliances, points));
}

// Returns the products with K + σ·M, each in one sweep over the numbers that those two store.
Routines curved_shifted(const py::object& stiffness, const py::object& mass, double sigma) {
    const auto products = stiffness.attr("products").cast<Routines>();
    const auto masses = mass.attr("products").cast<Routines>();
    require(products.size() == masses.size(), "expected a mass for each product");
    Routines sums;
    for (std::size_t k = 0; k < products.size(); ++k) {
        const auto &own = products[k].form, &added = masses[k].form;
        const auto sum = own && added ? own->plus(*added, sigma) : nullptr;
        require(bool(sum), "the mass does not belong to the product");
        sums.push_back(Routine::of(sum, products[k].outputs));
    }
    return sums;
}

// Returns the values, not yet filled, the columns and the row starts of a batch's matrix.
auto sparse_rows(const Csr& csr, Index pieces) {
    const Index entries = pieces * csr.entries();
    if (entries > INT32_MAX) {
        py::set_error(PyExc_MemoryError,
                      "the assembled matrix of one rank would have over 2^31 entries; "
                      "use more ranks, and split the patches if they are too few");
        throw py::error_already_set();
    }
    Array values(entries);
    py::array_t<std::int32_t> columns(entries), row_starts(pieces * csr.rows() + 1);
    csr.write_pattern(pieces, columns.mutable_data(), row_starts.mutable_data());
    return std::tuple(values, columns, row_starts);
}

auto assemble_affine(const py::object& pieces) {
    const AffinePieces batch(pieces);
    const Csr csr(batch.space, batch.components);
    auto rows = sparse_rows(csr, batch.pieces);
    double* values = std::get<Array>(rows).mutable_data();
    kernels->assemble_affine(batch, [&](Index k, int c, int e, const double* block, Index stride) {
        csr.write_block(c, e, block, stride, nullptr, values + k * csr.entries());
    });
    return rows;
}

auto assemble_curved(const py::object& pieces, const py::object& tangents,
                     const std::optional<Array>& densities) {
    CurvedPieces batch(pieces);
    if (densities) batch.read_densities(*densities);
    const Csr csr(batch.space(), batch.read_tangents(tangents));
    auto rows = sparse_rows(csr, batch.count());
    double* values = std::get<Array>(rows).mutable_data();
    kernels->assemble_curved(batch, [&](Index k, int c, int e, const double* block, Index stride) {
        csr.write_block(c, e, block, stride, batch.pieces[k].weights, values + k * csr.entries());
    });
    return rows;
}

// Compares two rules of one axis on the geometry, along the lines through the others' points.
// Returns two relative differences, each of shape (pieces, functions of the axis) and the largest
// over the lines. The first is in the integrals of the Laplacian's coefficients against a function.
// The second is in the nodal force that a constant flux puts on the function, and so is the error
// that a patch test sees.
auto quadrature_errors(const py::object& pieces, const py::object& reference, int axis) {
    const CurvedPieces rough(pieces), fine(reference);
    require(axis >= 0 && axis < rough.dimension, "there is no such axis");
    axis += 3 - rough.dimension;
    bool alike = fine.dimension == rough.dimension && fine.count() == rough.count();
    for (Index k = 0; alike && k < rough.count(); ++k)
        for (int a = 0; a < 3; ++a) {
            const Table& ours = rough.pieces[k].quadrature->space[a];
            const Table& theirs = fine.pieces[k].quadrature->space[a];
            alike &= ours.size == theirs.size && (a == axis || ours.points == theirs.points);
        }
    require(alike, "the reference may differ only in the rule of the axis");
    const std::vector<Index> shape{rough.count(), rough.space()[axis].size};
    Array metric(shape), force(shape);
    kernels->quadrature_errors(rough, fine, axis, metric.mutable_data(), force.mutable_data());
    return std::tuple(metric, force);
}

// Returns fast diagonalisation's Neumann solve, Schur complement, extension and its transpose.
// They are those of s·Â·s, where each component's Â is the Kronecker sum of its pencils.
//   pencils [component][direction]: as local/pencil.py defines them.
//   shift: the multiple of the Kronecker product of the masses that the Neumann solve adds to Â.
//   scaling (c, n₁, …, n_d): the diagonal of s, or None for the identity.
Routines diagonalization(const std::vector<std::vector<py::object>>& pencils, double shift,
                         const std::optional<Array>& scaling) {
    require(!pencils.empty(), "expected at least one component");
    const int d = dimension_of(pencils[0].size());
    Borrowed arrays;
    std::vector<Pencil> all;
    for (const auto& component : pencils) {
        require(int(component.size()) == d, "expected a pencil for each direction");
        for (int a = 0; a < d; ++a)
            all.push_back(
                pencil_of(component[a], py::len(pencils[0][a].attr("eigenvalues")), arrays));
    }
    Index dofs = pencils.size();
    for (int a = 0; a < d; ++a) dofs *= all[a].modes.rows;
    return kernels->diagonalization(d, all, shift, scaling ? numbers(*scaling, dofs) : nullptr);
}

// Returns the four maps of `diagonalization` for each of some small pieces. Joined by `in_turn`,
// they run for as many pieces at once as a SIMD vector has lanes.
//   pencils [direction]: of at most `MOST_SMALL_FUNCTIONS` functions.
//   moduli (pieces, c, d): the factors of the pencils' stiffnesses.
//   masses (pieces): the multiple of the Kronecker product of the masses that each Â includes.
//   shifts (pieces): the further multiple of it in each Neumann solve.
//   scalings (pieces, c, n₁, …, n_d): the diagonals of s, or None.
auto small_diagonalizations(const std::vector<py::object>& pencils, const Array& moduli,
                            const Array& masses, const Array& shifts,
                            const std::optional<Array>& scalings) {
    const int d = dimension_of(pencils.size()), c = components_of(length(moduli, 1, 3), d);
    const Index pieces = length(moduli, 0, 3);
    Borrowed arrays;
    std::vector<Pencil> all;
    Index dofs = c;
    for (const py::object& pencil : pencils) {
        const Index n = py::len(pencil.attr("eigenvalues"));
        require(n <= most_small_functions, "the pieces are not small");
        all.push_back(pencil_of(pencil, n, arrays));
        dofs *= n;
    }
    std::vector<Routines> by_piece(pieces);
    const ScaledSums sums{d, c, pieces, all, numbers(moduli, pieces * c * d),
                          numbers(masses, pieces), numbers(shifts, pieces),
                          scalings ? numbers(*scalings, pieces * dofs) : nullptr};
    for (const Routines& maps : kernels->small_diagonalizations(sums))
        for (Index k = 0; k < pieces; ++k) by_piece[k].push_back(maps[k]);
    return by_piece;
}

// Returns the solve with an incomplete factor of the multilinear stiffness on a grid of points, or
// None if that overflows single precision.
//   points (d, n₁, …, n_d), tangent (c, d, c, d), springs (c, n₁, …, n_d): see `MultilinearGrid`.
std::optional<Routine> low_order(const Array& points, const Array& tangent, const Array& springs,
                                 double mass) {
    const int d = dimension_of(points.ndim() - 1), c = components_of(length(tangent, 0, 4), d);
    std::array<Index, 3> shape{1, 1, 1};
    for (int axis = 0; axis < d; ++axis) {
        shape[3 - d + axis] = points.shape(axis + 1);
        require(points.shape(axis + 1) > 1, "expected at least two points along each axis");
    }
    const Index nodes = shape[0] * shape[1] * shape[2];
    const Routine solve = kernels->low_order({d, c, shape, numbers(points, d * nodes),
                                              numbers(tangent, c * d * c * d),
                                              numbers(springs, c * nodes), mass});
    return solve.run ? std::optional(solve) : std::nullopt;
}

}  // namespace

PYBIND11_MODULE(_compiled, m) {
    kernels = available().front();
    m.attr("MOST_SMALL_FUNCTIONS") = most_small_functions;
    py::class_<Routine>(m, "Routine").def("__call__", apply).def("__call__", apply_in_place);
    m.def("instruction_set", [] { return kernels->name; });
    m.def("instruction_sets", instruction_sets);
    m.def("use_instruction_set", use_instruction_set);
    m.def("in_turn", in_turn);
    m.def("identity", identity);
    m.def("kron_map", kron_map);
    m.def("projections", projections);
    m.def("invert", invert);
    m.def("differentiate", differentiate);
    m.def("affine_products", affine_products);
    m.def("curved_stiffness", curved_stiffness);
    m.def("curved_mass", curved_mass);
    m.def("pressure_coupling", pressure_coupling);
    m.def("curved_shifted", curved_shifted);
    m.def("assemble_affine", assemble_affine);
    m.def("assemble_curved", assemble_curved);
    m.def("quadrature_errors", quadrature_errors);
    m.def("diagonalization", diagonalization);
    m.def("small_diagonalizations", small_diagonalizations);
    m.def("low_order", low_order);
}

}  // namespace afieti
