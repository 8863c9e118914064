// Counts the processor time that a rank spends inside MPI's blocking calls, which is mostly polling.
// sharing.py preloads it. Each of these calls has at most twelve arguments, all of them words.
#include <dlfcn.h>
#include <time.h>

double seconds_in_mpi;

static double now() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define TIMED_AS(name)                                                    \
    extern "C" int MPI_##name(WORDS, long k, long l) {                    \
        using Call = int (*)(WORDS, long, long);                          \
        static auto call = Call(dlsym(RTLD_NEXT, "MPI_" #name));          \
        double start = now();                                             \
        int status = call(a, b, c, d, e, f, g, h, i, j, k, l);            \
        seconds_in_mpi += now() - start;                                  \
        return status;                                                    \
    }
// With its form for large counts.
#define TIMED(name) TIMED_AS(name) TIMED_AS(name##_c)

TIMED_AS(Wait) TIMED_AS(Waitall) TIMED_AS(Waitany) TIMED_AS(Waitsome) TIMED_AS(Barrier)
TIMED_AS(Test) TIMED_AS(Testall) TIMED_AS(Testany) TIMED_AS(Probe) TIMED_AS(Iprobe) TIMED_AS(Mprobe)
TIMED_AS(Comm_dup) TIMED_AS(Comm_split) TIMED_AS(Comm_split_type) TIMED_AS(Comm_create)
TIMED(Send) TIMED(Ssend) TIMED(Recv) TIMED(Mrecv) TIMED(Sendrecv) TIMED(Bcast) TIMED(Scan)
TIMED(Exscan) TIMED(Reduce) TIMED(Allreduce) TIMED(Reduce_scatter) TIMED(Gather) TIMED(Gatherv)
TIMED(Allgather) TIMED(Allgatherv) TIMED(Scatter) TIMED(Scatterv) TIMED(Alltoall) TIMED(Alltoallv)
