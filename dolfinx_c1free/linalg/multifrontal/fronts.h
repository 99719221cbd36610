// Partial factorisations of small dense matrices.
// Matrices are column-major. A front has n unknowns, of which the first k are eliminated.
#pragma once

#include <cstddef>

namespace c1free::fronts
{
// A factor is k packed columns of a lower trapezoid, each led by its inverted diagonal.
inline std::size_t factor_size(int n, int k) { return std::size_t(k) * (2 * n - k + 1) / 2; }

// Both write the factors, leave the Schur complement in the trailing block of F, and return
// false at a pivot they cannot use. Cholesky touches the lower triangle only. It gives L Lᴴ if
// `hermitian`, and otherwise L Lᵀ, with complex roots. U is transposed.
template <class T>
bool cholesky(T* F, int n, int k, T* L, bool hermitian = true);
template <class T>
bool lu(T* F, int n, int k, T* L, T* U, int* swaps);

// The number of negative eigenvalues of the Hermitian k × k block that `lu` eliminated.
template <class T>
int negative_pivots(int n, int k, const T* L, const T* U, const int* swaps);
} // namespace c1free::fronts
