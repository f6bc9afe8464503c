// What generated sweeps build on: vector types, elementwise operations, small factorisations, and the driver.
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#endif

#if defined(__AVX512F__)
constexpr int W = 16;
#elif defined(__AVX2__)
constexpr int W = 8;
#else
constexpr int W = 4;
#endif
constexpr int H = W / 2;  // a loop with any float64 in it runs at half width
#define INLINE static inline __attribute__((always_inline))

typedef float f32;
typedef double f64;
typedef int32_t i32;
typedef int8_t i8;
typedef f32 f32w __attribute__((vector_size(4 * W)));
typedef i32 i32w __attribute__((vector_size(4 * W)));
typedef f32 f32h __attribute__((vector_size(4 * H)));
typedef i32 i32h __attribute__((vector_size(4 * H)));
typedef f64 f64h __attribute__((vector_size(8 * H)));

template <class V> constexpr int width = 1;
template <> constexpr int width<f32w> = W;
template <> constexpr int width<i32w> = W;
template <> constexpr int width<f32h> = H;
template <> constexpr int width<i32h> = H;
template <> constexpr int width<f64h> = H;
#define EACH(V) _Pragma("GCC unroll 16") for (int k = 0; k < width<V>; k++)

template <class V, class T> INLINE V splat(T x) { return x - V{}; }
template <class V> INLINE V count() { V v; EACH(V) v[k] = k; return v; }
template <class V, class U> INLINE V bitcast(U x) { V v; memcpy(&v, &x, sizeof v); return v; }

template <class V, class U> INLINE V cast(U x) {
  if constexpr (width<V> == 1) return V(x);
  else return __builtin_convertvector(x, V);
}

// A truth value is 0 or -1.
template <class V, class U> INLINE V mask(U x) {
  if constexpr (width<V> == 1) return -V(x);
  else return __builtin_convertvector(x, V);
}

template <class V, class T> INLINE V load(const T* from) {
  if constexpr (width<V> == 1) return *from;
  else { V v; memcpy(&v, from, sizeof v); return v; }
}

template <class V> INLINE V load(const i8* from) {
  if constexpr (width<V> == 1) return *from;
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(__clang__)
  else if constexpr (width<V> == 8) {  // GCC would widen the bytes one at a time
    typedef long long pair __attribute__((vector_size(16)));
    typedef char bytes __attribute__((vector_size(16)));
    long long word;
    memcpy(&word, from, 8);
    return __builtin_ia32_pmovsxbd256(bytes(pair{word, 0}));
  }
#endif
  else { V v; EACH(V) v[k] = from[k]; return v; }
}

template <class V, class T, class I> INLINE V gather(const T* from, I index) { V v; EACH(V) v[k] = from[index[k]]; return v; }

template <class T, class V> INLINE void store(T* to, long stride, V v, long left) {
  if (__builtin_expect(stride == 1 && left >= width<V>, 1)) { memcpy(to, &v, sizeof v); return; }
  T parts[width<V>];
  memcpy(parts, &v, sizeof v);
  for (long k = 0; k < left && k < width<V>; k++) to[k * stride] = parts[k];
}

template <class V, class Join> INLINE f64 fold(V v, f64 total, Join join) { EACH(V) total = join(total, v[k]); return total; }

namespace op {
template <class V> static inline V add(V a, V b) { return a + b; }
template <class V> static inline V minimum(V a, V b) { return (a < b) | (a != a) ? a : b; }
template <class V> static inline V maximum(V a, V b) { return (a > b) | (a != a) ? a : b; }
template <class V> INLINE V sign(V a) { return a > 0 ? V{} + 1 : a < 0 ? V{} - 1 : a; }
template <class M, class V> INLINE V where(M test, V a, V b) {
  if constexpr (width<V> == 1) return test < 0 ? a : b;
  else return __builtin_convertvector(test, decltype(a < b)) < 0 ? a : b;
}

#define LIBRARY(name, single, twice) \
  INLINE f32 name(f32 x) { return single(x); } \
  INLINE f64 name(f64 x) { return twice(x); } \
  template <class V> INLINE V name(V x) { V v; EACH(V) v[k] = name(x[k]); return v; }
LIBRARY(abs, __builtin_fabsf, __builtin_fabs)
LIBRARY(sqrt, __builtin_sqrtf, __builtin_sqrt)
LIBRARY(exp, __builtin_expf, __builtin_exp)
LIBRARY(expm1, __builtin_expm1f, __builtin_expm1)
LIBRARY(log, __builtin_logf, __builtin_log)
LIBRARY(log1p, __builtin_log1pf, __builtin_log1p)

INLINE f32w abs(f32w x) { return f32w(i32w(x) & 0x7FFFFFFF); }
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(__clang__)
INLINE f32w sqrt(f32w x) { return __builtin_ia32_sqrtps256(x); }
INLINE i32w minimum(i32w a, i32w b) { return __builtin_ia32_pminsd256(a, b); }
INLINE f32w where(i32w test, f32w a, f32w b) { return __builtin_ia32_blendvps256(b, a, f32w(test)); }
#endif

// 2 atanh((m - 1)/(m + 1)) for a mantissa m near 1. Every Metropolis decision takes logarithms.
INLINE f32w log(f32w x) {
  const i32w tiny = x < 1e-30f, bits = i32w(tiny ? x * 0x1p40f : x), exponent = (bits - 0x3F3504F3) >> 23;
  const f32w m = f32w(bits - (exponent << 23)), t = (m - 1) / (m + 1), s = t * t;
  const f32w series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9))));
  const f32w usual = t * series + cast<f32w>(exponent - (tiny & 40)) * 0.69314718f;
  return x > 0 ? (x < INFINITY ? usual : x) : x == 0 ? splat<f32w>(-INFINITY) : splat<f32w>(NAN);
}
}  // namespace op

// These take contiguous inputs, and then the result's length, last size and last two strides.
static void linalg_cholesky_ex(const f64* a, f64* root, i32* failed, long length, long n, long down, long across) {
  for (; length > 0; length -= n * n, a += n * n, root += n * n, failed++) {
    *failed = 0;
    for (long i = 0; i < n; i++)
      for (long j = 0; j < n; j++) {
        f64 rest = a[i * n + j];
        for (long k = 0; k < j && j <= i; k++) rest -= root[i * down + k * across] * root[j * down + k * across];
        if (i == j && !(rest > 0)) *failed = 1;
        root[i * down + j * across] = j > i ? 0 : j == i ? sqrt(rest) : rest / root[j * down + j * across];
      }
  }
}

// Lower triangular, with a square right side.
static void linalg_solve_triangular(const f64* a, const f64* b, f64* x, long length, long n, long down, long across) {
  for (; length > 0; length -= n * n, a += n * n, b += n * n, x += n * n)
    for (long i = 0; i < n; i++)
      for (long j = 0; j < n; j++) {
        f64 rest = b[i * n + j];
        for (long k = 0; k < i; k++) rest -= a[i * n + k] * x[k * down + j * across];
        x[i * down + j * across] = rest / a[i * n + i];
      }
}

// Forward filtering and backward sampling: see torchirt_kernels.ffbs.
static void tridiagonal(const f64* diagonal, const f64* below, const f64* shift, const f64* normal, f64* path,
                        f64* pivots, long n, long, long, long) {
  f64 inverse = 0, filtered = 0, next = 0;
  for (long t = 0; t < n; t++) {
    filtered = shift[t] - below[t] * inverse * filtered;
    pivots[t] = diagonal[t] - below[t] * below[t] * inverse;
    inverse = 1 / pivots[t];
    path[t] = filtered * inverse + (normal ? normal[t] * sqrt(inverse) : 0);
  }
  for (long t = n - 1; t >= 0; t--) next = path[t] -= t + 1 < n ? below[t + 1] / pivots[t] * next : 0;
}

static void sweep(const long* sizes, char** inputs, char** slots);
static long result_slot(long index);

// The first `moving` inputs are the state, which each thread copies into the last slots of its scratch memory.
// Each lane runs `draws` times `sweeps` sweeps, and output[i] receives state i as [draws, lanes, ...].
extern "C" void run(const long* sizes, long lanes, long draws, long sweeps, long threads, char** scratch, long slots,
                    char** input, const long* bytes, long inputs, long moving, char** output) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
  for (long lane = 0; lane < lanes; lane++) {
    char** own = scratch;
#ifdef _OPENMP
    own += omp_get_thread_num() * slots;
#endif
    char* arguments[inputs];
    for (long i = 0; i < inputs; i++) arguments[i] = input[i] + lane * bytes[i];
    for (long i = 0; i < moving; i++) arguments[i] = (char*)memcpy(own[slots - moving + i], arguments[i], bytes[i]);
    for (long draw = 0; draw < draws; draw++) {
      for (long turn = 0; turn < sweeps; turn++) {
        sweep(sizes, arguments, own);
        for (long i = 0; i < moving; i++) memcpy(arguments[i], own[result_slot(i)], bytes[i]);
      }
      for (long i = 0; i < moving; i++) memcpy(output[i] + (draw * lanes + lane) * bytes[i], arguments[i], bytes[i]);
    }
  }
}
