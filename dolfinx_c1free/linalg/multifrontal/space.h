// Work space that is uninitialised, and on huge pages where there are any: a front's columns lie
// pages apart.
#pragma once

#include <cstddef>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace c1free
{
constexpr std::align_val_t cache_line{64};

struct Release
{
  void operator()(void* space) const { operator delete(space, cache_line); }
};
template <class T>
using Space = std::unique_ptr<T[], Release>;

template <class T>
Space<T> work_space(std::size_t count)
{
  Space<T> space(static_cast<T*>(operator new(count * sizeof(T), cache_line)));
#ifdef MADV_HUGEPAGE
  constexpr std::size_t page = std::size_t(1) << 21;
  void* start = space.get();
  if (std::size_t bytes = count * sizeof(T); std::align(page, page, start, bytes))
    madvise(start, bytes / page * page, MADV_HUGEPAGE);
#endif
  return space;
}
} // namespace c1free
