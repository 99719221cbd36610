cmake_minimum_required(VERSION 3.18)
project(dolfinx_c1free LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# Takes arrays only and includes no DOLFINx or PETSc header, so it outlives their releases.
set(KERNELS dolfinx_c1free/linalg/kernels)
set(SOLVER dolfinx_c1free/linalg/multifrontal)
nanobind_add_module(_kernels NOMINSIZE NB_DOMAIN dolfinx_c1free
  ${KERNELS}/module.cpp ${KERNELS}/cells.cpp ${KERNELS}/tables.cpp
  ${KERNELS}/products.cpp ${KERNELS}/blocks.cpp ${KERNELS}/arithmetic.cpp
  ${SOLVER}/bisector.cpp ${SOLVER}/min_cut.cpp ${SOLVER}/patches.cpp ${SOLVER}/relations.cpp
  ${SOLVER}/fronts.cpp ${SOLVER}/sweeps.cpp ${SOLVER}/multifrontal.cpp ${SOLVER}/substitution.cpp)
target_compile_features(_kernels PRIVATE cxx_std_20)
target_compile_options(_kernels PRIVATE $<$<CXX_COMPILER_ID:GNU,Clang,AppleClang>:-fopenmp-simd>)

install(TARGETS _kernels LIBRARY DESTINATION dolfinx_c1free/linalg)
