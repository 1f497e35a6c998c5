#include "memory.h"

#include <algorithm>
#include <array>
#include <mutex>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxinv {
namespace {

#ifdef JAXINV_SANITIZE  // Fresh blocks of the exact size let the sanitizer see every overrun.
constexpr bool kExactBlocks = true;
#else
constexpr bool kExactBlocks = false;
#endif

constexpr std::size_t kHugePage = 2 << 20;
// Each thread keeps its own small blocks, so that small fronts take no lock.
constexpr std::size_t kSmallBlock = 128 << 10;
constexpr std::size_t kKeptByThread = 8 << 20;
constexpr std::size_t kKeptByAll = 48 << 20;

// Four classes to each doubling.
constexpr int kClasses = 4 * 48;
constexpr std::size_t class_bytes(int size_class) {
  return std::size_t(4 + size_class % 4) << (size_class / 4 + 6);
}

int class_for(std::size_t bytes) {
  if (bytes <= class_bytes(0)) return 0;
  if (bytes > class_bytes(kClasses - 1)) throw std::bad_alloc();
  const int exponent = 61 - __builtin_clzll(bytes - 1);
  return 4 * (exponent - 6) + static_cast<int>((bytes - 1) >> exponent) - 3;
}

std::align_val_t alignment(int size_class) {
  return std::align_val_t{class_bytes(size_class) >= kHugePage ? kHugePage : 64};
}

// Free blocks by size class, each of which holds the address of the next.
class FreeLists {
 public:
  explicit FreeLists(std::size_t capacity) : capacity_(capacity) {}
  ~FreeLists() { shrink_to(0); }

  void* take(int size_class) {
    void* block = heads_[size_class];
    if (block) {
      heads_[size_class] = *static_cast<void**>(block);
      bytes_ -= class_bytes(size_class);
    }
    return block;
  }

  void give(void* block, int size_class) {
    *static_cast<void**>(block) = heads_[size_class];
    heads_[size_class] = block;
    bytes_ += class_bytes(size_class);
    if (bytes_ > capacity_) shrink_to(capacity_ - capacity_ / 8);
  }

 private:
  void shrink_to(std::size_t bytes) {
    for (int size_class = kClasses - 1; bytes_ > bytes;) {
      if (void* block = take(size_class)) {
        ::operator delete(block, alignment(size_class));
      } else {
        --size_class;
      }
    }
  }

  std::array<void*, kClasses> heads_{};
  std::size_t bytes_ = 0;
  std::size_t capacity_;
};

FreeLists& own_lists() {
  thread_local FreeLists lists(kKeptByThread);
  return lists;
}

// Never destroyed, since XLA's threads may outlive the program's static objects.
std::mutex& shared_mutex = *new std::mutex;
FreeLists& shared_lists = *new FreeLists(kKeptByAll);

template <class Action>
auto with_lists(int size_class, Action action) {
  if (class_bytes(size_class) <= kSmallBlock) return action(own_lists());
  const std::lock_guard lock(shared_mutex);
  return action(shared_lists);
}

}  // namespace

Block allocate(std::size_t bytes) {
  if (kExactBlocks) return Block(::operator new(bytes, alignment(0)));
  const int size_class = class_for(bytes);
  void* block = with_lists(size_class, [&](FreeLists& lists) { return lists.take(size_class); });
  if (!block) {
    block = ::operator new(class_bytes(size_class), alignment(size_class));
    prefer_huge_pages(block, class_bytes(size_class));
  }
  return Block(block, Recycle{size_class});
}

void Recycle::operator()(void* block) const noexcept {
  if (kExactBlocks) return ::operator delete(block, alignment(0));
  with_lists(size_class, [&](FreeLists& lists) { lists.give(block, size_class); });
}

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto start = reinterpret_cast<std::uintptr_t>(data);
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t last = (start + bytes) / kHugePage * kHugePage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

}  // namespace jaxinv
