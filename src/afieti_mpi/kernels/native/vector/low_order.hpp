// An incomplete Cholesky factor, without fill, of the multilinear stiffness on a grid of points.
//
// The matrix is scaled to a unit diagonal and shifted a little, which bounds its condition number.
// So all is in single precision. A node's components share a vector of four floats, and a block of
// the matrix is stored by columns, without padding.

typedef float Quad __attribute__((vector_size(16)));
typedef float LooseQuad __attribute__((vector_size(16), aligned(4), may_alias));
typedef std::int32_t QuadBits __attribute__((vector_size(16)));

INLINE Quad magnitude(Quad v) { return Quad(QuadBits(v) & 0x7fffffff); }

// A solve decays away from its forces, and would come to subnormal numbers, which are slow.
INLINE Quad flushed(Quad v) { return Quad(QuadBits(v) & (magnitude(v) > 1e-25f)); }

// A block in registers: its columns, whose lanes beyond C are zero.
template <int C>
struct Block {
    Quad column[C];

    static INLINE Quad cleaned(Quad v) { return Quad(QuadBits(v) & (QuadBits{0, 1, 2, 3} < C)); }
    // The lanes beyond C hold the entries that follow.
    static INLINE Quad raw(const float* block, int e) {
        return *reinterpret_cast<const LooseQuad*>(block + C * e);
    }
    static INLINE Block at(const float* block) {
        Block b;
        UNROLL for (int e = 0; e < C; ++e) b.column[e] = cleaned(raw(block, e));
        return b;
    }
    INLINE void write(float* block) const {
        UNROLL for (int e = 0; e < C; ++e)
            std::memcpy(block + C * e, &column[e], C * sizeof(float));
    }
    INLINE void add_to(float* block, float factor) const {
        Block sum = at(block);
        UNROLL for (int e = 0; e < C; ++e) sum.column[e] += factor * column[e];
        sum.write(block);
    }
    INLINE Quad times(Quad v) const {
        Quad product = column[0] * v[0];
        UNROLL for (int e = 1; e < C; ++e) product += column[e] * v[e];
        return product;
    }
    // Returns this times the transpose of another.
    INLINE Block times_transposed(const Block& other) const {
        Block product;
        UNROLL for (int e = 0; e < C; ++e) {
            product.column[e] = column[0] * other.column[0][e];
            UNROLL for (int k = 1; k < C; ++k) product.column[e] += column[k] * other.column[k][e];
        }
        return product;
    }
    // Inverts a symmetric block in place, or returns false if a pivot is below `least`.
    INLINE bool invert(float least) {
        UNROLL for (int k = 0; k < C; ++k) {
            const float pivot = column[k][k];
            if (!(pivot > least)) return false;
            column[k][k] = 1;
            column[k] /= pivot;
            UNROLL for (int e = 0; e < C; ++e) {
                if (e == k) continue;
                const float factor = column[e][k];
                column[e][k] = 0;
                column[e] -= factor * column[k];
            }
        }
        return true;
    }
};

template <int D, int C>
class LowOrder {
    static constexpr int corners = 1 << D;
    // A node stores its own block, and those of the later nodes around it: 5 in 2D and 14 in 3D.
    static constexpr int stored = D == 3 ? 14 : 5, entries = C * C, per_node = stored * entries;
    // Integrating at these points, and not at Gauss's, halves the largest eigenvalue.
    static constexpr float sample = 0.816f;
    // The shift is doubled until no pivot is below this share of it.
    static constexpr float first_shift = 0.005f, last_shift = 10, least_pivot = 0.25f;
    // This share of each dropped entry goes to its two diagonal entries.
    static constexpr float compensation = 0.03f;

    using Moduli = Quad[D][C][D];  // the tangent [c][k][e][l], with c in the lanes

    std::array<Index, 3> shape;
    Index nodes, steps[stored];  // from a node to each of those later ones
    std::vector<float, Aligned<float>> factor;
    std::vector<float> scales;  // [node][component]

    // Returns the place of node b around node a, or −1 if it has none, given where both lie.
    static constexpr int place_of(int (*along)(int, int), int a, int b) {
        int place = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const int step = along(b, axis) - along(a, axis);
            if (step * step > 1) return -1;
            place = 3 * place + step;
        }
        return place;
    }
    static constexpr int offset(int place, int axis) {
        return (place + 13) / (axis == 0 ? 9 : axis == 1 ? 3 : 1) % 3 - 1;
    }
    static constexpr int bit(int corner, int axis) { return corner >> (2 - axis) & 1; }
    Index step_to(int corner) const {
        return (bit(corner, 0) * shape[1] + bit(corner, 1)) * shape[2] + bit(corner, 2);
    }
    float* blocks(Index node) { return factor.data() + node * per_node; }

    // Adds one element's matrix, given the points of its corners less that of the first.
    void add_element(Index node, const Quad (&x)[corners], const Moduli& moduli, float mass) {
        Quad gradients[corners][corners];  // [point][corner], times the root of the weight
        float volume = 0;
        UNROLL for (int q = 0; q < corners; ++q) {
            float slopes[corners][3] = {};
            Quad along[3] = {};
            UNROLL for (int a = 0; a < corners; ++a)
                UNROLL for (int k = 0; k < D; ++k) {
                    float slope = bit(a, 3 - D + k) ? 1 : -1;
                    UNROLL for (int axis = 3 - D; axis < 3; ++axis)
                        if (axis != 3 - D + k)
                            slope *= (bit(a, axis) == bit(q, axis) ? 1 + sample : 1 - sample) / 2;
                    slopes[a][k] = slope;
                    along[k] += slope * x[a];
                }
            if (D == 2) along[2] = Quad{0, 0, 1, 0};
            Quad normals[3];  // the cofactors of the Jacobian
            UNROLL for (int k = 0; k < 3; ++k) {
                const Quad u = along[(k + 1) % 3], v = along[(k + 2) % 3];
                normals[k] = Quad{u[1], u[2], u[0], 0} * Quad{v[2], v[0], v[1], 0} -
                             Quad{u[2], u[0], u[1], 0} * Quad{v[1], v[2], v[0], 0};
            }
            const Quad terms = along[0] * normals[0];
            const float determinant = std::fabs(terms[0] + terms[1] + terms[2]);
            const float root = determinant > 1e-30f ? 1 / std::sqrt(corners * determinant) : 0;
            volume += determinant / corners;
            UNROLL for (int a = 0; a < corners; ++a) {
                gradients[q][a] = Quad{};
                UNROLL for (int k = 0; k < D; ++k)
                    gradients[q][a] += slopes[a][k] * root * normals[k];
            }
        }
        for (int a = 0; a < corners; ++a) {
            const Index first = node + step_to(a);
            for (int b = a; b < corners; ++b) {
                Quad products[D] = {};  // ∫ ∂ₖN_b·∂ₗN_a, as [k] with l in the lanes
                UNROLL for (int q = 0; q < corners; ++q)
                    UNROLL for (int k = 0; k < D; ++k)
                        products[k] += gradients[q][b][k] * gradients[q][a];
                Block<C> block{};
                UNROLL for (int e = 0; e < C; ++e)
                    UNROLL for (int k = 0; k < D; ++k)
                        UNROLL for (int l = 0; l < D; ++l)
                            block.column[e] += moduli[k][e][l] * products[k][l];
                const int at = place_of(bit, a, b);
                block.add_to(blocks(first) + at * entries, 1);
            }
            for (int c = 0; c < C; ++c) blocks(first)[(C + 1) * c] += mass * volume / corners;
        }
    }

    void assemble(const MultilinearGrid& grid) {
        factor.assign((nodes + steps[stored - 1]) * per_node + 4, 0);
        Moduli moduli = {};
        for (int c = 0; c < C; ++c)
            for (int k = 0; k < D; ++k)
                for (int e = 0; e < C; ++e)
                    for (int l = 0; l < D; ++l)
                        moduli[k][e][l][c] = grid.tangent[((c * D + k) * C + e) * D + l];
        for (Index i = 0; i < std::max<Index>(shape[0] - 1, 1); ++i)
            for (Index j = 0; j + 1 < shape[1]; ++j)
                for (Index k = 0; k + 1 < shape[2]; ++k) {
                    const Index node = (i * shape[1] + j) * shape[2] + k;
                    Quad x[corners] = {};
                    for (int a = 0; a < corners; ++a)
                        for (int c = 0; c < D; ++c) {
                            const double* first = grid.points + c * nodes + node;
                            x[a][c] = first[step_to(a)] - *first;
                        }
                    add_element(node, x, moduli, grid.mass);
                }
    }

    void scale(const double* springs, float shift) {
        scales.assign((nodes + steps[stored - 1]) * C + 4, 0);
        for (Index node = 0; node < nodes; ++node)
            for (int c = 0; c < C; ++c) {
                float& diagonal = blocks(node)[(C + 1) * c];
                diagonal *= 1 + springs[c * nodes + node];
                if (diagonal > 0) scales[node * C + c] = 1 / std::sqrt(diagonal);
            }
        for (Index node = 0; node < nodes; ++node) {
            for (int at = 0; at < stored; ++at) {
                Block<C> block = Block<C>::at(blocks(node) + at * entries);
                const Quad rows = Block<C>::raw(&scales[(node + steps[at]) * C], 0);
                UNROLL for (int e = 0; e < C; ++e)
                    block.column[e] = block.column[e] * rows * scales[node * C + e];
                block.write(blocks(node) + at * entries);
            }
            for (int c = 0; c < C; ++c) blocks(node)[(C + 1) * c] = 1 + shift;
        }
    }

    // Makes L·P·Lᵀ in place, with P⁻¹ on the diagonal. Returns false if a pivot fails.
    bool eliminate(float shift) {
        for (Index node = 0; node < nodes; ++node) {
            float* own = blocks(node);
            Block<C> inverse = Block<C>::at(own), given[stored], lower[stored];
            if (!inverse.invert(least_pivot * shift)) return false;
            inverse.write(own);
            Quad dropped[stored] = {};
            for (int a = 1; a < stored; ++a) {
                given[a] = Block<C>::at(own + a * entries);
                lower[a] = given[a].times_transposed(inverse);
                lower[a].write(own + a * entries);
            }
            UNROLL for (int a = 1; a < stored; ++a)
                UNROLL for (int b = a; b < stored; ++b) {
                    const Block<C> update = lower[b].times_transposed(given[a]);
                    const int at = place_of(offset, a, b);
                    if (at >= 0) {
                        update.add_to(blocks(node + steps[a]) + at * entries, -1);
                        continue;
                    }
                    UNROLL for (int e = 0; e < C; ++e) {
                        const Quad sizes = magnitude(update.column[e]);
                        dropped[b] += sizes;
                        dropped[a][e] += sizes[0] + sizes[1] + sizes[2];
                    }
                }
            for (int a = 1; a < stored; ++a)
                for (int c = 0; c < C; ++c)
                    blocks(node + steps[a])[(C + 1) * c] += compensation * dropped[a][c];
        }
        return true;
    }

public:
    bool is_sound = false;  // it is not if the matrix overflows

    explicit LowOrder(const MultilinearGrid& grid)
        : shape(grid.shape), nodes(shape[0] * shape[1] * shape[2]) {
        // A step across the grid's edge leads to a wrong node, but by a block that is zero.
        for (int at = 0; at < stored; ++at)
            steps[at] = (offset(at, 0) * shape[1] + offset(at, 1)) * shape[2] + offset(at, 2);
        for (float shift = first_shift; !is_sound && shift < last_shift; shift *= 2) {
            assemble(grid);
            scale(grid.springs, shift);
            is_sound = eliminate(shift);
        }
    }

    void solve(const double* x, double* out) const {
        const Index halo = steps[stored - 1];
        Quad* y = reinterpret_cast<Quad*>(scratch(0, 2 * (nodes + halo)));
        double largest = 0;  // the forces may be of any size, which floats cannot
        for (Index k = 0; k < C * nodes; ++k) largest = std::max(largest, std::fabs(x[k]));
        const double unit = largest > 0 ? largest : 1, inverse_unit = 1 / unit;
        for (Index node = 0; node < nodes; ++node) {
            Quad forces{};
            UNROLL for (int c = 0; c < C; ++c)
                forces[c] = x[c * nodes + node] * inverse_unit * scales[node * C + c];
            y[node] = forces;
        }
        std::memset(y + nodes, 0, halo * sizeof(Quad));
        const float* own = factor.data();
        for (Index node = 0; node < nodes; ++node, own += per_node) {
            const Quad v = flushed(y[node]);
            y[node] = Block<C>::at(own).times(v);
            UNROLL for (int at = 1; at < stored; ++at) {
                Quad sum = y[node + steps[at]];
                UNROLL for (int e = 0; e < C; ++e)
                    sum -= Block<C>::raw(own + at * entries, e) * v[e];
                y[node + steps[at]] = sum;
            }
        }
        std::memset(y + nodes, 0, halo * sizeof(Quad));
        for (Index node = nodes - 1; node >= 0; --node) {
            own -= per_node;
            Quad sums[C] = {}, v = y[node];
            UNROLL for (int at = stored - 1; at > 0; --at)
                UNROLL for (int e = 0; e < C; ++e)
                    sums[e] += Block<C>::raw(own + at * entries, e) * y[node + steps[at]];
            UNROLL for (int e = 0; e < C; ++e) {
                v[e] -= sums[e][0] + sums[e][1] + sums[e][2];
                out[e * nodes + node] = unit * v[e] * scales[node * C + e];
            }
            y[node] = flushed(v);
        }
    }
};

template <int D, int C>
Routine low_order_routine(const MultilinearGrid& grid) {
    const Index size = C * grid.shape[0] * grid.shape[1] * grid.shape[2];
    const auto solver = std::make_shared<LowOrder<D, C>>(grid);
    return solver->is_sound ? routine(solver, &LowOrder<D, C>::solve, size, size) : Routine{};
}

Routine make_low_order(const MultilinearGrid& grid) {
    return INSTANCE(low_order_routine, grid.dimension, grid.components)(grid);
}
