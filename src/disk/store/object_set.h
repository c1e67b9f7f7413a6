#pragma once

#include <cstdint>

#include <boost/icl/interval_set.hpp>
#include <boost/icl/right_open_interval.hpp>

namespace specreds {

using ObjectRange = boost::icl::right_open_interval<std::uint64_t>;
/// Numbers of data objects. "All of them" is one range, whatever the image's size.
using ObjectSet = boost::icl::interval_set<std::uint64_t, std::less, ObjectRange>;

/// Adds the objects in the smallest gaps, until there are at most `max_ranges`.
inline void coarsen(ObjectSet& objects, std::size_t max_ranges) {
  for (std::uint64_t gap = 1; objects.iterative_size() > max_ranges; gap *= 2) {
    ObjectSet joined;
    for (const ObjectRange& range : objects) {
      const bool near = !joined.empty() && range.lower() - joined.rbegin()->upper() <= gap;
      joined.add(ObjectRange(near ? joined.rbegin()->upper() : range.lower(), range.upper()));
    }
    objects = std::move(joined);
  }
}

}  // namespace specreds
