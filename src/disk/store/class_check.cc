#include "disk/store/class_check.h"

#include <map>

#include "base/error.h"
#include "base/json.h"
#include "cls_specreds/client.h"

namespace specreds {
namespace {

/// A balanced read goes to a random replica. One of three is missed this often once in 10^7 checks.
constexpr int kBalancedReads = 40;

Json ask_monitor(librados::Rados& rados, Json command) {
  command["format"] = "json";
  ceph::bufferlist output;
  check(rados.mon_command(to_text(command), {}, &output, nullptr), "Ceph refused '{}'",
        command["prefix"].get<std::string>());
  return parse_json(output.to_str(), "Ceph's answer");
}

/// An OSD looks for the class before it looks for the object, so ENOENT means that it has it.
bool runs_class(librados::IoCtx& pool, const std::string& object, int flags) {
  librados::ObjectReadOperation operation;
  ceph::bufferlist reply;
  cls::add_get(operation, reply);
  const int result = pool.operate(object, &operation, nullptr, flags);
  if (result == -ETIMEDOUT)
    check(result, "an OSD of pool {} does not answer", pool.get_pool_name());
  return result == -ENOENT;
}

/// The name of an object that does not exist, for each placement group.
std::map<std::uint32_t, std::string> probe_objects(librados::Rados& rados, librados::IoCtx& pool) {
  const std::size_t groups =
      ask_monitor(rados,
                  {{"prefix", "osd pool get"}, {"pool", pool.get_pool_name()}, {"var", "pg_num"}})
          .at("pg_num");
  std::map<std::uint32_t, std::string> objects;
  for (std::size_t n = 0; objects.size() < groups && n < 100 * groups; ++n) {
    const std::string name = fmt::format("specreds_absent.{}", n);
    std::uint32_t group = 0;
    check(pool.get_object_pg_hash_position2(name, &group), "cannot place an object");
    objects.emplace(group, name);
  }
  return objects;
}

}  // namespace

ClassCheck check_class(librados::Rados& rados, std::int64_t pool_id,
                       const std::string& rados_namespace) {
  librados::IoCtx pool;
  check(rados.ioctx_create2(pool_id, pool), "cannot open the pool with id {}", pool_id);
  pool.set_namespace(rados_namespace);
  ClassCheck result;
  auto is_settled = [&](int osd) {
    return result.working.contains(osd) || result.failing.contains(osd);
  };

  std::map<std::string, std::vector<int>> acting_sets;
  for (const auto& [group, object] : probe_objects(rados, pool)) {
    const Json map = ask_monitor(rados, {{"prefix", "osd map"},
                                         {"pool", pool.get_pool_name()},
                                         {"object", object},
                                         {"nspace", rados_namespace}});
    acting_sets[object] = map.at("acting").get<std::vector<int>>();
    const int primary = map.at("acting_primary");
    if (primary < 0 || is_settled(primary)) continue;
    (runs_class(pool, object, 0) ? result.working : result.failing).insert(primary);
  }

  // The rest are only replicas now, and would need the class on becoming a primary.
  bool erasure_coded = false;
  try {
    ask_monitor(rados, {{"prefix", "osd pool get"},
                        {"pool", pool.get_pool_name()},
                        {"var", "erasure_code_profile"}});
    erasure_coded = true;
  } catch (const Error&) {  // Only such a pool has a profile.
  }
  for (const auto& [object, acting] : acting_sets) {
    std::vector<int> open;
    std::copy_if(acting.begin(), acting.end(), std::back_inserter(open),
                 [&](int osd) { return !is_settled(osd); });
    const bool confounded = std::any_of(acting.begin(), acting.end(),
                                        [&](int osd) { return result.failing.contains(osd); });
    result.unknown.insert(open.begin(), open.end());
    if (open.empty() || erasure_coded || confounded) continue;
    bool all_work = true;
    for (int i = 0; i < kBalancedReads && all_work; ++i) {
      all_work = runs_class(pool, object, librados::OPERATION_BALANCE_READS);
    }
    if (all_work) result.working.insert(open.begin(), open.end());
    if (!all_work && open.size() == 1) result.failing.insert(open.front());
  }
  std::erase_if(result.unknown, is_settled);
  return result;
}

}  // namespace specreds
