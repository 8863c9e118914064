// Aligned arrays, and the scratch space that all patches share.
#pragma once

#include <cstddef>
#include <limits>
#include <new>
#include <vector>

namespace afieti {

using Index = std::ptrdiff_t;

template <class T>
struct Aligned {
    using value_type = T;
    static constexpr std::align_val_t line{64};
    Aligned() = default;
    template <class U>
    Aligned(const Aligned<U>&) {}
    T* allocate(std::size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), line)); }
    void deallocate(T* data, std::size_t) { ::operator delete(data, line); }
    bool operator==(const Aligned&) const { return true; }
    bool operator!=(const Aligned&) const { return false; }
};

using Doubles = std::vector<double, Aligned<double>>;

// Holds anything on entry, and lasts until the slot is next asked for. The GIL guards it.
inline double* scratch(int slot, Index size) {
    static Doubles slots[6];
#ifdef AFIETI_SANITIZE  // a fresh array of NaN shows up overruns and stale reads
    slots[slot] = Doubles(size, std::numeric_limits<double>::quiet_NaN());
#else
    if (Index(slots[slot].size()) < size) slots[slot] = Doubles(size);
#endif
    return slots[slot].data();
}

}  // namespace afieti
