// Many short lists in one array, as in compressed sparse rows.
#pragma once

#include <numeric>
#include <vector>

#include "types.h"

namespace jaxinv {

template <class T>
class Lists {
 public:
  Lists() = default;

  // `fill(add)` must call `add(list, item)` for every item. It runs twice: to count, and to place.
  template <class Fill>
  Lists(Index count, const Fill& fill) : starts_(count + 2) {
    fill([&](Index list, const T&) { ++starts_[list + 2]; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    items_.resize(starts_.back());
    fill([&](Index list, const T& item) { items_[starts_[list + 1]++] = item; });
    starts_.pop_back();
  }

  void append(const std::vector<T>& list) {
    items_.insert(items_.end(), list.begin(), list.end());
    starts_.push_back(items_.size());
  }

  Span<const T> operator[](Index list) const {
    return {items_.data() + starts_[list], starts_[list + 1] - starts_[list]};
  }
  Span<T> operator[](Index list) {
    return {items_.data() + starts_[list], starts_[list + 1] - starts_[list]};
  }

  Index size() const { return starts_.size() - 1; }
  Index bytes() const { return starts_.size() * sizeof(Index) + items_.size() * sizeof(T); }

 private:
  std::vector<Index> starts_{0};
  std::vector<T> items_;
};

}  // namespace jaxinv
