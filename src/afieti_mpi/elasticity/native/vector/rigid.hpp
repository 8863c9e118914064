// The projection that removes rigid motions: x ← x − mean − ω × r, with ω = inertia⁻¹·Σ r × x.

template <int D>
struct Rigid {
    static constexpr int turns = D == 3 ? 3 : 1;
    Index n;
    Doubles points;  // [vector][D], about their mean
    double inverse_inertia[turns][turns];

    // Rotation t turns this axis towards the next.
    static constexpr int from(int t) { return D == 3 ? (t + 1) % 3 : 0; }
    static constexpr int to(int t) { return (from(t) + 1) % D; }

    Rigid(Dense given, const double* inverse) : n(given.columns), points(padded(n) * D) {
        for (int c = 0; c < D; ++c)
            for (Index k = 0; k < n; k += lanes)
                store(&points[k * D + c * lanes], load(given.data + c * n + k, n - k));
        std::memcpy(inverse_inertia, inverse, sizeof inverse_inertia);
    }

    void remove(const double*, double* x) const {
        Vec force[D] = {}, torque[turns] = {}, u[D];
        const Vec* r = as_vectors(points.data());
        for (Index k = 0; k < n; k += lanes, r += D) {
            UNROLL for (int c = 0; c < D; ++c) force[c] += u[c] = load(x + c * n + k, n - k);
            UNROLL for (int t = 0; t < turns; ++t)
                torque[t] += r[from(t)] * u[to(t)] - r[to(t)] * u[from(t)];
        }
        double mean[D], spin[turns] = {};
        UNROLL for (int c = 0; c < D; ++c) mean[c] = sum(force[c]) / n;
        UNROLL for (int t = 0; t < turns; ++t)
            UNROLL for (int s = 0; s < turns; ++s)
                spin[s] += inverse_inertia[s][t] * sum(torque[t]);
        r = as_vectors(points.data());
        for (Index k = 0; k < n; k += lanes, r += D) {
            UNROLL for (int c = 0; c < D; ++c) u[c] = load(x + c * n + k, n - k) - mean[c];
            UNROLL for (int t = 0; t < turns; ++t) {
                u[to(t)] -= spin[t] * r[from(t)];
                u[from(t)] += spin[t] * r[to(t)];
            }
            UNROLL for (int c = 0; c < D; ++c) store(x + c * n + k, u[c], n - k);
        }
    }
};

template <int D>
Routines rigid_routines(Dense points, const double* inverse_inertia) {
    auto rigid = std::make_shared<Rigid<D>>(points, inverse_inertia);
    return {routine(rigid, &Rigid<D>::remove, 0, D * points.columns)};
}

Routines make_rigid(Dense points, const double* inverse_inertia) {
    return (points.rows == 3 ? rigid_routines<3> : rigid_routines<2>)(points, inverse_inertia);
}
