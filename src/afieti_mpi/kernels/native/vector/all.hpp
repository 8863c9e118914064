// This folder is compiled once for each instruction set, with AFIETI_LANES doubles in a vector.
// It includes no library header and has internal linkage, so that no function built for one set
// can stand in for another's at link time.
//
// Throughout, D is the dimension, and C the number of components of the solution, 1 or D.
#pragma once

namespace afieti {
namespace {

// Each header needs those before it.
#include "simd.hpp"
#include "lanes.hpp"
#include "kron.hpp"
#include "projection.hpp"
#include "points.hpp"
#include "affine.hpp"
#include "sweep.hpp"
#include "laws.hpp"
#include "metric.hpp"
#include "integrate.hpp"
#include "profile.hpp"
#include "quadrature.hpp"
#include "line.hpp"
#include "curved.hpp"
#include "coupling.hpp"
#include "diagonalization.hpp"
#include "small_diagonalization.hpp"
#include "low_order.hpp"

constexpr Kernels kernels_named(const char* name) {
    return {name,
            make_kron,
            make_projection,
            invert,
            differentiate,
            make_affine,
            make_curved,
            make_curved_mass,
            make_coupling,
            assemble_affine,
            assemble_curved,
            quadrature_errors,
            make_diagonalization,
            make_small_diagonalizations,
            make_low_order};
}

}  // namespace
}  // namespace afieti
