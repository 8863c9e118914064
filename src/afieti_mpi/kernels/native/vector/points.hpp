// From sums of B-splines at n points to physical gradients. Every array ends in the points.

// Sets det J and J⁻ᵀ, from J as [D][D][n]. Where det J is zero, so is the inverse.
template <int D>
void invert_at(Index n, const double* jacobians, double* determinants, double* inverses) {
    for (Index q = 0; q < n; q += lanes) {
        Vec j[D][D], cofactor[D][D];
        UNROLL for (int i = 0; i < D; ++i)
            UNROLL for (int k = 0; k < D; ++k)
                j[i][k] = load(jacobians + (i * D + k) * n + q, n - q);
        UNROLL for (int i = 0; i < D; ++i)
            UNROLL for (int k = 0; k < D; ++k) {
                const int a = (i + 1) % D, b = (i + 2) % D, c = (k + 1) % D, d = (k + 2) % D;
                if constexpr (D == 2) cofactor[i][k] = i == k ? j[a][c] : -j[a][c];
                else cofactor[i][k] = j[a][c] * j[b][d] - j[a][d] * j[b][c];
            }
        const Vec det = dot(j[0], cofactor[0]), scale = where(det != 0, 1 / det);
        store(determinants + q, det, n - q);
        UNROLL for (int i = 0; i < D; ++i)
            UNROLL for (int k = 0; k < D; ++k)
                store(inverses + (i * D + k) * n + q, scale * cofactor[i][k], n - q);
    }
}

template <int D>
void differentiate_at(const PointSums& f, const double* inverses, double* values, double* slopes) {
    const Index n = f.points, rows = f.components + f.rational;
    for (Index q = 0; q < n; q += lanes) {
        const auto sum = [&](int order, Index c) {
            return load(f.sums + (order * rows + c) * n + q, n - q);
        };
        Vec scale = Vec{} + 1, of_weight[D] = {}, inverse[D][D] = {};
        if (f.rational) {
            scale /= sum(0, f.components);
            UNROLL for (int k = 0; k < D; ++k) of_weight[k] = sum(1 + k, f.components);
        }
        if (inverses)
            UNROLL for (int k = 0; k < D * D; ++k)
                inverse[k / D][k % D] = load(inverses + k * n + q, n - q);
        for (Index c = 0; c < f.components; ++c) {
            const Vec value = scale * sum(0, c);
            Vec slope[D];
            UNROLL for (int k = 0; k < D; ++k)
                slope[k] = scale * (sum(1 + k, c) - value * of_weight[k]);
            store(values + c * n + q, value, n - q);
            UNROLL for (int k = 0; k < D; ++k)
                store(slopes + (c * D + k) * n + q, inverses ? dot(inverse[k], slope) : slope[k],
                      n - q);
        }
    }
}

void invert(int d, Index n, const double* jacobians, double* determinants, double* inverses) {
    (d == 3 ? invert_at<3> : invert_at<2>)(n, jacobians, determinants, inverses);
}

void differentiate(const PointSums& f, const double* inverses, double* values, double* slopes) {
    (f.dimension == 3 ? differentiate_at<3> : differentiate_at<2>)(f, inverses, values, slopes);
}
