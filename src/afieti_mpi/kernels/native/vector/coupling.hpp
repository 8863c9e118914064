// The coupling of a piece's displacement u with its pressure p, which has bases of its own.
//
// Given u and then p, it writes ∫ s·p·div v for each function v, and then ∫ q·(s·div u − c·p) for
// each of the pressure's functions q. The numbers s and c are given at the points.

template <int D>
class Coupling {
    std::shared_ptr<const Grids> grids;
    Grid pressures;
    Doubles weights, factors;  // at each point, the rows of G times s, and then c
    int start;

    // Turns the pressures on a line into s·div u − c·p, and adds their forces to `out`.
    template <int Start>
    INLINE void on_line(const Vec* point, Vec* scalars, const Vec* in, Vec* out) const {
        constexpr int rows = (D + 1 - Start) * D;
        const Table& table = grids->space.tables[1];
        for (Index q = 0; q < table.points; ++q, point += rows + 1) {
            UNROLL for (int line = 0; line < ((rows + 1) * lanes + 7) / 8; ++line)
                prefetch(point, lookahead + 64 * line);
            const Index offset = table.first[q] * D * D;
            const Vec pressure = scalars[q];
            Vec jet[D][D + 1], volume = -point[rows] * pressure;
            expand<D, D, 0>(table.order, table.row(q), in + offset, D * D, jet);
            UNROLL for (int c = 0; c < D; ++c)
                UNROLL for (int f = Start; f <= D; ++f) {
                    volume += jet[c][f] * point[(f - Start) * D + c];
                    jet[c][f] = pressure * point[(f - Start) * D + c];
                }
            scalars[q] = volume;
            collect<D, D, 0, Start>(table.order, table.row(q), jet, out + offset, D * D);
        }
    }

public:
    // `scales` has s·√dx/sign(det J) at the points, in C order, and `compliances` has c·dx.
    Coupling(const Piece& piece, const Tables& own, const double* scales, const double* compliances)
        : grids(std::make_shared<Grids>(*piece.quadrature)), pressures(own), start(!piece.weights) {
        const Tables& t = grids->space.tables;
        if (piece.weights) weights.assign(piece.weights, piece.weights + functions(t));
        Metric<D> metric(piece, grids, 1);
        // In 2D a jet has the two parameters in reverse, which turns the sign of the cofactors.
        constexpr double sign = D == 2 ? -1 : 1;
        Vec* point = metric.line(0);
        for (Index q2 = 0; q2 < t[2].points; q2 += lanes)
            for (Index row = 0; row < t[0].points * t[1].points; ++row, point += metric.stride) {
                const Index at = row * t[2].points + q2, count = t[2].points - q2;
                const Vec scale = sign * load(scales + at, count);
                for (Index s = 0; s + 1 < metric.stride; ++s) point[s] *= scale;
                point[metric.stride - 1] = load(compliances + at, count);
            }
        factors = std::move(metric.factors);
    }

    void apply(const double* x, double* out) const {
        const Grid& space = grids->space;
        const Tables &t = space.tables, &own = pressures.tables;
        const Table& table = own[1];
        const Index n = t[2].size, size = functions(t), points = table.points;
        const Index row = space.out_stride(), padded_size = size / n * row;
        const Index own_size = functions(own) / own[2].size * pressures.out_stride();
        const double *p = x + D * size, *w = start ? nullptr : weights.data();
        Vec* scalars = vector_scratch(3, space.lines() * points);
        double *y = scratch(2, D * padded_size + own_size), *volumes = y + D * padded_size;
        std::fill_n(y, D * padded_size + own_size, 0.0);

        auto evaluate = [&](Index number, const Chunk&, Index, const Vec* in, Vec*) {
            for (Index q = 0; q < points; ++q) {
                Vec value{};
                for (Index j = 0; j < table.order; ++j)
                    value += table.row(q)[2 * j] * in[(table.first[q] + j) * D];
                scalars[number * points + q] = value;
            }
        };
        auto couple = [&](Index number, const Chunk&, Index, const Vec* in, Vec* back) {
            const Index first = number * points, stride = (D + 1 - start) * D + 1;
            const Vec* point = as_vectors(factors.data()) + first * stride;
            if (start) on_line<1>(point, scalars + first, in, back);
            else on_line<0>(point, scalars + first, in, back);
        };
        auto integrate = [&](Index number, const Chunk&, Index, const Vec*, Vec* back) {
            for (Index q = 0; q < points; ++q) {
                const Vec value = scalars[number * points + q];
                for (Index j = 0; j < table.order; ++j)
                    back[(table.first[q] + j) * D] += table.row(q)[2 * j] * value;
            }
        };
        for (int c = 0; c < D; ++c) weigh(t, x + c * size, n, w, 1, out + c * size);
        sweep<D, 1, 0, false>(pressures, p, nullptr, evaluate);
        sweep<D, D, 0, true>(space, out, y, couple);
        sweep<D, 1, 0, true>(pressures, p, volumes, integrate);
        for (int c = 0; c < D; ++c) weigh(t, y + c * padded_size, row, w, 1, out + c * size);
        weigh(own, volumes, pressures.out_stride(), nullptr, 0, out + D * size);
    }
};

template <int D>
Routine coupling_routine(const Piece& piece, const Tables& pressures, const double* scales,
                         const double* compliances) {
    const Index size = D * functions(piece.quadrature->space) + functions(pressures);
    const auto coupling = std::make_shared<Coupling<D>>(piece, pressures, scales, compliances);
    return routine(coupling, &Coupling<D>::apply, size, size);
}

Routine make_coupling(const Batch& batch, const Tables& pressures, const double* scales,
                      const double* compliances) {
    const auto make = batch.dimension == 3 ? coupling_routine<3> : coupling_routine<2>;
    return make(batch.pieces[0], pressures, scales, compliances);
}
