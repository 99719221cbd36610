// A run of sums, products and quotients of coefficients, at many points of some cells.
#pragma once

#include "cells.h"

namespace c1free
{
enum Operation : std::int32_t { add, multiply, divide };

// result = left (operation) right. Each is a row of values, or if negative, the number ~index.
struct Instruction
{
  Operation operation;
  std::int32_t left, right, result;
};

// The rows are `step` apart, and the first `count` values of each are used.
void run_arithmetic(std::span<const Instruction> code, const double* numbers, double* rows,
                    Size step, Size count);
} // namespace c1free
