// The interface between the binding and the kernels, which are compiled once per instruction set.
// Every shape has three axes here; in 2D the first has length 1.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "table.hpp"

#if defined(__x86_64__) && defined(__GNUC__)
#define AFIETI_X86
#include <immintrin.h>
#endif

namespace afieti {

using Tables = std::array<Table, 3>;

inline Index functions(const Tables& tables) {
    return tables[0].size * tables[1].size * tables[2].size;
}

inline Index points_of(const Tables& tables) {
    return tables[0].points * tables[1].points * tables[2].points;
}

// The bases of the solution and of the geometry, tabulated at the points of one quadrature rule.
struct Quadrature {
    Tables space, geometry;
};

// The tangent C[c][k][e][l] of a law, which couples ∂ₖv_c with ∂ₗu_e in the energy.
struct Tangent {
    int components;
    bool strain_only;        // whether it sees only the symmetric part of the gradient
    const double* constant;  // null if it varies in space
    // Returns a varying tangent at the next `count` points, which go through the pieces in turn
    // and through each piece's points in C order.
    std::function<const double*(Index count)> next;
};

// The geometry of one piece. The arrays are the caller's, and last only as long as the set-up.
struct Piece {
    const Quadrature* quadrature;
    const double* homogeneous;  // the control points times their weights, then the weights
    const double* weights;      // of the solution's functions; null if they are polynomial
    const double* density;      // of a mass term; null if there is none
    bool graded;                // whether there is a density per point, in C order, or only one
};

// Curved pieces with the same bases. Those with the same rule point to the same tables.
struct Batch {
    int dimension;
    std::vector<Piece> pieces;
    std::vector<Tangent> tangents;
};

// Affine pieces with the same bases. The energy of each is Σ moduli[c][e][a][b]·∫ ∂ₐu_c·∂_bu_e over
// the unit cube of the parameters, plus its mass times ∫|u|².
struct AffineBatch {
    int dimension, components;
    Index pieces;
    Tables space;
    const double *moduli, *masses;
};

// Where the next piece's profile is written. kernels/stiffness.py defines the profile.
struct Profile {
    double *mean, *density, *deviations[3];
};

// A caller's matrix, in C order.
struct Dense {
    const double* data;
    Index rows, columns;
};

// The eigenpairs of one direction and one component, which local/pencil.py defines.
struct Pencil {
    Dense modes, arrow_modes, arrow_inverse;
    const double *eigenvalues, *arrow;  // [n] and [diagonal, first column, last column][n]
};

constexpr Index most_small_functions = 6;  // per direction

// Small pieces with the same bases, whose Kronecker sums differ only by a factor per direction.
struct ScaledSums {
    int dimension, components;
    Index pieces;
    std::vector<Pencil> pencils;  // [direction]
    const double* moduli;         // [piece][component][direction]
    const double *masses, *shifts;  // [piece]: the multiple of the mass in Â, and the Neumann shift
    const double* scalings;         // [piece][dof]; null for 1
};

// Multilinear elements between the points of a grid, with one law.
struct MultilinearGrid {
    int dimension, components;
    std::array<Index, 3> shape;
    const double* points;   // [coordinate][node]
    const double* tangent;  // [c][k][e][l]
    const double* springs;  // [component][node]: each as a multiple of its dof's own stiffness
    double mass;            // the density of a lumped mass that is added
};

// One piece's linear map, where it can be joined with others: with a mass into one product, or with
// the maps of like small pieces, which then take one SIMD lane each.
struct Form {
    struct Call {
        const Form* form;
        const double* x;
        double* out;
    };
    static constexpr Index widest = 8;

    virtual ~Form() = default;
    // Makes up to `width` calls, of forms that this one joins.
    virtual void run(const Call* calls, Index count) const = 0;
    virtual Index width() const = 0;
    virtual bool joins(const Form& other) const = 0;
    // Returns this form plus a multiple of a mass, or null if the two do not belong together.
    virtual std::shared_ptr<const Form> plus(const Form&, double) const { return nullptr; }
};

// A linear map that is set up once and applied many times. With no inputs, it works in place.
struct Routine {
    Index inputs, outputs;
    std::function<void(const double*, double*)> run;
    std::shared_ptr<const Form> form = nullptr;

    static Routine of(const std::shared_ptr<const Form>& form, Index size) {
        const auto run = [alone = form.get()](const double* x, double* out) {
            const Form::Call call{alone, x, out};
            alone->run(&call, 1);
        };
        return {size, size, run, form};
    }
};
using Routines = std::vector<Routine>;

// Receives block (c, e), with c ≤ e, of a piece's symmetric matrix. The block is laid out as
// [pair₀][pair₁][pair₂], and `stride` is the distance between entries of its middle axis.
using BlockSink =
    std::function<void(Index piece, int c, int e, const double* block, Index stride)>;

// A NURBS function's numerators at some points, followed by its denominator if it is rational.
struct PointSums {
    int dimension;
    Index components, points;
    bool rational;
    const double* sums;  // [the value, then the derivative by each parameter][component][point]
};

// The kernels that take a batch return one routine per piece.
struct Kernels {
    const char* name;
    Routine (*kron)(const std::vector<Dense>& matrices, Index components);
    Routine (*projection)(int components, Dense coordinates, const double* projector);
    void (*invert)(int dimension, Index points, const double* jacobians, double* determinants,
                   double* inverses);
    void (*differentiate)(const PointSums& function, const double* inverses, double* values,
                          double* slopes);
    Routines (*affine)(const AffineBatch& batch, double* diagonal);
    Routines (*curved)(const Batch& batch, double* diagonal, Profile profile);
    Routines (*curved_mass)(const Batch& batch, int components, double* diagonal);
    Routine (*coupling)(const Batch& batch, const Tables& pressures, const double* scales,
                        const double* compliances);
    void (*assemble_affine)(const AffineBatch& batch, const BlockSink& sink);
    void (*assemble_curved)(const Batch& batch, const BlockSink& sink);
    void (*quadrature_errors)(const Batch& batch, const Batch& reference, int axis, double* metric,
                              double* consistency);
    Routines (*diagonalization)(int dimension, const std::vector<Pencil>& pencils, double shift,
                                const double* scaling);
    std::array<Routines, 4> (*small_diagonalizations)(const ScaledSums& sums);
    Routine (*low_order)(const MultilinearGrid& grid);  // empty if it fails
};

extern const Kernels portable_kernels, avx2_kernels, avx512_kernels;

}  // namespace afieti
