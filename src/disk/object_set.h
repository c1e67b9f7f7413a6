#pragma once

#include <cstdint>

#include <boost/icl/interval_set.hpp>
#include <boost/icl/right_open_interval.hpp>

namespace specreds {

using ObjectRange = boost::icl::right_open_interval<std::uint64_t>;
/// Numbers of data objects. "All of them" is one range, whatever the image's size.
using ObjectSet = boost::icl::interval_set<std::uint64_t, std::less, ObjectRange>;

}  // namespace specreds
