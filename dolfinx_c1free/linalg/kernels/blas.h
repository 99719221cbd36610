// SciPy's BLAS and LAPACK, taken by address so that the module links against neither.
// Matrices are column-major.
#pragma once

#include <complex>
#include <type_traits>

// Wheels are built for the oldest x86-64; the hot loops pick wider vectors at load time.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && __GNUC__ >= 12
#define C1FREE_SIMD __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define C1FREE_HAS_AVX512 __builtin_cpu_supports("x86-64-v4")
#else
#define C1FREE_SIMD
#define C1FREE_HAS_AVX512 false
#endif

// A helper of such a loop gets its vectors only by being inlined.
#if defined(__GNUC__)
#define C1FREE_INLINE inline __attribute__((always_inline))
#else
#define C1FREE_INLINE inline
#endif

#define C1FREE_UNROLL _Pragma("GCC unroll 8")

namespace c1free
{
// Doubles in a cache line, and in the widest vector.
constexpr int lanes = 8;

using Complex = std::complex<double>;
template <class T>
constexpr bool is_complex = std::is_same_v<T, Complex>;

inline double conjugate(double a) { return a; }
inline Complex conjugate(Complex a) { return std::conj(a); }

// Without the standard product's care for infinities, which keeps loops from being vectorised.
C1FREE_INLINE double times(double a, double b) { return a * b; }
C1FREE_INLINE Complex times(const Complex& a, const Complex& b)
{
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}
} // namespace c1free

namespace c1free::blas
{
template <class T>
struct Routines
{
  static inline void (*gemm)(char*, char*, int*, int*, int*, T*, const T*, int*, const T*, int*, T*,
                             T*, int*);
  static inline void (*trsm)(char*, char*, char*, char*, int*, int*, T*, const T*, int*, T*, int*);
  static inline void (*getrf)(int*, int*, T*, int*, int*, int*);
  static inline void (*syrk)(char*, char*, int*, int*, T*, const T*, int*, T*, T*, int*);
  // For real numbers, these two are syrk and sytrf.
  static inline void (*herk)(char*, char*, int*, int*, double*, const T*, int*, double*, T*, int*);
  static inline void (*hetrf)(char*, int*, T*, int*, int*, T*, int*, int*);
};

// C = alpha op(A) op(B) + beta C
template <class T>
void gemm(char op_a, char op_b, int m, int n, int k, double alpha, const T* A, int lda, const T* B,
          int ldb, double beta, T* C, int ldc)
{
  if (T a = alpha, b = beta; m > 0 && n > 0)
    Routines<T>::gemm(&op_a, &op_b, &m, &n, &k, &a, A, &lda, B, &ldb, &b, C, &ldc);
}
} // namespace c1free::blas
