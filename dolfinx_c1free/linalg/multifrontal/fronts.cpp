#include "fronts.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "../kernels/blas.h"

namespace c1free::fronts
{
using namespace blas;

namespace
{
using Size = std::size_t;

// A choice: L Lᵀ may lose three more digits than a definite matrix's, which refinement wins back.
constexpr double most_growth = 1e3;

C1FREE_INLINE void subtract(int n, double a, const double* __restrict x, double* __restrict y)
{
#pragma omp simd
  for (int i = 0; i < n; ++i)
    y[i] -= a * x[i];
}

C1FREE_INLINE void subtract(int n, Complex a, const Complex* x, Complex* y)
{
  const double* __restrict from = reinterpret_cast<const double*>(x);
  double* __restrict to = reinterpret_cast<double*>(y);
  for (int i = 0; i < 2 * n; i += 2)
  {
    to[i] -= a.real() * from[i] - a.imag() * from[i + 1];
    to[i + 1] -= a.real() * from[i + 1] + a.imag() * from[i];
  }
}

template <class T>
C1FREE_SIMD bool narrow_panel(T* F, int ld, int rows, int columns, bool hermitian)
{
  for (int j = 0; j < columns; ++j)
  {
    T* column = F + Size(j) * ld;
    for (int i = 0; i < j; ++i)
    {
      const T* earlier = F + Size(i) * ld + j;
      subtract(rows - j, hermitian ? conjugate(*earlier) : *earlier, earlier, column + j);
    }
    if (hermitian)
      column[j] = std::real(column[j]);
    if (hermitian ? !(std::real(column[j]) > 0) : column[j] == 0.0)
      return false;
    const T inverse = 1.0 / std::sqrt(column[j]);
    for (int i = j; i < rows; ++i)
      column[i] = times(column[i], inverse);
  }
  return true;
}

// Recursion puts most of the work in GEMM, which beats TRSM at these sizes.
template <class T>
bool panel(T* F, int ld, int rows, int columns, bool hermitian)
{
  if (columns <= 8)
    return narrow_panel(F, ld, rows, columns, hermitian);
  const int left = columns / 2;
  T* right = F + Size(left) * ld + left;
  if (!panel(F, ld, rows, left, hermitian))
    return false;
  gemm('N', hermitian ? 'C' : 'T', rows - left, columns - left, left, -1, F + left, ld, F + left,
       ld, 1, right, ld);
  return panel(right, ld, rows - left, columns - left, hermitian);
}

// Without pivoting, round-off grows as Σⱼ |Lᵢⱼ|² / |Fᵢᵢ|, which is at most 1 if F is definite.
template <class T>
C1FREE_SIMD bool symmetric_panel(T* F, int n, int k)
{
  thread_local std::vector<double> allowed;
  allowed.resize(n);
  double* __restrict left = allowed.data();
  for (Size i = 0; i < Size(n); ++i)
    left[i] = most_growth * (std::abs(std::real(F[i * n + i])) + std::abs(std::imag(F[i * n + i])));
  if (!panel(F, n, n, k, false))
    return false;
  for (int j = 0; j < k; ++j, F += n)
    for (int i = j; i < n; ++i)
      left[i] -= std::real(F[i]) * std::real(F[i]) + std::imag(F[i]) * std::imag(F[i]);
  return std::all_of(left, left + n, [](double room) { return room >= 0; });
}
} // namespace

template <class T>
bool cholesky(T* F, int n, int k, T* L, bool hermitian)
{
  if (k == 0)
    return true;
  if (!(hermitian ? panel(F, n, n, k, true) : symmetric_panel(F, n, k)))
    return false;

  int m = n - k;
  T* schur = F + Size(k) * n + k;
  if (m > 256 && k > 32)
  {
    char lower = 'L', plain = 'N';
    double minus = -1, one = 1;
    T alpha = minus, beta = one;
    if (hermitian)
      Routines<T>::herk(&lower, &plain, &m, &k, &minus, F + k, &n, &one, schur, &n);
    else
      Routines<T>::syrk(&lower, &plain, &m, &k, &alpha, F + k, &n, &beta, schur, &n);
  }
  else
  {
    constexpr int width = 24;
    for (int j = 0; j < m; j += width)
      gemm('N', hermitian ? 'C' : 'T', m - j, std::min(width, m - j), k, -1, F + k + j, n,
           F + k + j, n, 1, schur + Size(j) * n + j, n);
  }

  for (int j = 0; j < k; L += n - j, ++j)
  {
    std::copy_n(F + Size(j) * n + j, n - j, L);
    L[0] = 1.0 / L[0];
  }
  return true;
}

template <class T>
bool lu(T* F, int n, int k, T* L, T* U, int* swaps)
{
  if (k == 0)
    return true;
  int info = 0, m = n - k;
  Routines<T>::getrf(&k, &k, F, &n, swaps, &info);
  if (info != 0)
    return false;

  T* right = F + Size(k) * n;
  for (int j = 0; j < m; ++j)
    for (int i = 0; i < k; ++i)
      std::swap(right[Size(j) * n + i], right[Size(j) * n + swaps[i] - 1]);
  if (m > 0)
  {
    char left = 'L', on_right = 'R', lower = 'L', upper = 'U', unit = 'U', plain = 'N';
    T one = 1;
    Routines<T>::trsm(&left, &lower, &plain, &unit, &k, &m, &one, F, &n, right, &n);
    Routines<T>::trsm(&on_right, &upper, &plain, &plain, &m, &k, &one, F, &n, F + k, &n);
    gemm('N', 'N', m, m, k, -1, F + k, n, right, n, 1, right + k, n);
  }

  for (int j = 0; j < k; L += n - j, U += n - j, ++j)
  {
    std::copy_n(F + Size(j) * n + j, n - j, L);
    U[0] = 1.0 / L[0], L[0] = 1;
    for (int i = j + 1; i < n; ++i)
      U[i - j] = F[Size(i) * n + j];
  }
  return true;
}

template <class T>
int negative_pivots(int n, int k, const T* L, const T* U, const int* swaps)
{
  if (k == 0)
    return 0;
  // Row swaps hide the signs, so the block is multiplied out and factorised as L D Lᴴ.
  const Size size = Size(k) * k;
  std::vector<T> lower(size), upper(size), block(size);
  for (int j = 0; j < k; L += n - j, U += n - j, ++j)
  {
    std::copy_n(L, k - j, &lower[Size(j) * k + j]);
    std::copy_n(U, k - j, &upper[Size(j) * k + j]);
    upper[Size(j) * k + j] = 1.0 / U[0];
  }
  gemm('N', 'T', k, k, k, 1, lower.data(), k, upper.data(), k, 0, block.data(), k);
  for (Size column = 0; column < size; column += k)
    for (int i = k; i--;)
      std::swap(block[column + i], block[column + swaps[i] - 1]);

  char triangle = 'L';
  std::vector<int> pivots(k);
  int room = k * std::min(k, 64), info = 0, count = 0;
  Routines<T>::hetrf(&triangle, &k, block.data(), &k, pivots.data(), lower.data(), &room, &info);
  // Bunch and Kaufman's 2 × 2 pivots have one eigenvalue of each sign.
  for (int j = 0; j < k; j += pivots[j] < 0 ? 2 : 1)
    count += pivots[j] < 0 || std::real(block[Size(j) * k + j]) < 0;
  return count;
}

template bool cholesky(double*, int, int, double*, bool);
template bool cholesky(Complex*, int, int, Complex*, bool);
template bool lu(double*, int, int, double*, double*, int*);
template bool lu(Complex*, int, int, Complex*, Complex*, int*);
template int negative_pivots(int, int, const double*, const double*, const int*);
template int negative_pivots(int, int, const Complex*, const Complex*, const int*);
} // namespace c1free::fronts
