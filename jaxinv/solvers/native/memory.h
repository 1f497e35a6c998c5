// Workspace. Fresh pages cost more than the arithmetic on them, so blocks are recycled.
#pragma once

#include <memory>

#include "types.h"

namespace jaxinv {

struct Recycle {
  int size_class = 0;
  void operator()(void* block) const noexcept;
};

using Block = std::unique_ptr<void, Recycle>;

// At least so many bytes, aligned for any vector. Throws std::bad_alloc.
Block allocate(std::size_t bytes);

// Asks the system to back a large array that is not yet written with huge pages.
void prefer_huge_pages(void* data, std::size_t bytes);

// An uninitialized array.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) : block_(allocate(size * sizeof(T))) {}

  T* data() const { return static_cast<T*>(block_.get()); }
  T& operator[](Index i) const { return data()[i]; }
  explicit operator bool() const { return block_ != nullptr; }

 private:
  Block block_;
};

}  // namespace jaxinv
