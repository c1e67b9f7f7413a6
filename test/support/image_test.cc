#include "test/support/image_test.h"

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/random.h"
#include "base/text.h"
#include "base/wait.h"
#include "cls_specreds/encoding.h"

namespace specreds::test {
namespace {

template <class Submit>
std::future<int> start(Submit submit) {
  const auto result = std::make_shared<std::promise<int>>();
  auto future = result->get_future();
  submit([result](int code) { result->set_value(code); });
  return future;
}

}  // namespace

std::string shell(const std::string& words) {
  return run({split(words)}, 2min);
}

std::future<int> start_write(Disk& disk, std::uint64_t offset, const std::string& data) {
  return start([&](auto done) { disk.write(offset, data, done); });
}

std::string read(Disk& disk, std::uint64_t offset, std::size_t length) {
  std::string bytes(length, '?');
  const int result = start([&](auto done) { disk.read(offset, bytes, done); }).get();
  return result == 0 ? bytes : fmt::format("error {}", result);
}

testing::AssertionResult same_bytes(const std::string& actual, const std::string& expected) {
  if (actual == expected) return testing::AssertionSuccess();
  if (actual.size() != expected.size())
    return testing::AssertionFailure() << actual.size() << " bytes: " << actual.substr(0, 20);
  return testing::AssertionFailure()
         << "they differ at byte "
         << std::mismatch(actual.begin(), actual.end(), expected.begin()).first - actual.begin();
}

void random_io(Disk& disk, std::string& model, std::mt19937_64& random, int batches) {
  auto range = [&](std::uint64_t near) {
    const std::uint64_t offset =
        random() % 2 == 0 ? random() % model.size() : (near + random() % 8192) % model.size();
    const std::uint64_t longest =
        std::array{kKiB / 2, 16 * kKiB, 16 * kKiB, 300 * kKiB}[random() % 4];
    return std::pair(offset, 1 + random() % std::min(longest, model.size() - offset));
  };
  for (int batch = 0; batch < batches; ++batch) {
    const std::uint64_t near = random() % model.size();
    std::vector<std::future<int>> results;
    for (auto left = 1 + random() % 8; left > 0; --left) {
      const auto extent = range(near);
      std::string data(extent.second, '\0');
      const auto kind = random() % 8;
      if (kind > 1)
        std::generate(data.begin(), data.end(), [&] { return static_cast<char>(random()); });
      model.replace(extent.first, extent.second, data);
      results.push_back(start([&](auto done) {
        if (kind == 0) disk.discard(extent.first, extent.second, done);
        if (kind == 1) disk.write_zeroes(extent.first, extent.second, done);
        if (kind > 1) disk.write(extent.first, data, done);
      }));
    }
    std::string ignored(std::min<std::size_t>(model.size(), 300 * kKiB), '\0');
    results.push_back(start([&](auto done) { disk.read(0, ignored, done); }));
    ASSERT_EQ(start([&](auto done) { disk.flush(done); }).get(), 0);
    for (auto& result : results) {
      ASSERT_EQ(result.wait_for(0s), std::future_status::ready) << "the flush overtook a request";
      ASSERT_EQ(result.get(), 0);
    }
    const auto [offset, length] = range(near);
    ASSERT_TRUE(same_bytes(read(disk, offset, length), model.substr(offset, length)))
        << "from " << offset;
  }
  ASSERT_TRUE(same_bytes(read(disk, 0, model.size()), model));
}

FullCluster::FullCluster(const Cluster& cluster) : rados_(cluster.connect()) {
  set_full(true);
}

FullCluster::~FullCluster() {
  set_full(false);
}

void FullCluster::set_full(bool full) {
  for (const auto& [name, usual] :
       {std::pair("full", 0.95), {"backfillfull", 0.9}, {"nearfull", 0.85}}) {
    const std::string command =
        fmt::format(R"({{"prefix":"osd set-{}-ratio","ratio":{}}})", name, full ? 0.0001 : usual);
    EXPECT_EQ(rados_->mon_command(command, {}, nullptr, nullptr), 0);
  }
  EXPECT_TRUE(wait_until(60s, [&] {
    ceph::bufferlist pools;
    rados_->mon_command(R"({"prefix":"osd pool ls","detail":"detail"})", {}, &pools, nullptr);
    return (pools.to_str().find(",full") != std::string::npos) == full;
  }));
}

ImageTest::ImageTest()
    : cluster({}, Cluster::kNoTimeout),
      spec{"rbd", "", fmt::format("test-{:x}", random_id())},
      random(testing::UnitTest::GetInstance()->random_seed()) {}

void ImageTest::TearDown() {
  if (HasFailure())
    fmt::print("replay with --gtest_random_seed={}\n",
               testing::UnitTest::GetInstance()->random_seed());
}

void ImageTest::create(std::uint64_t bytes, const std::string& options) {
  shell(fmt::format("rbd create --size {}B {} {}", bytes, options, spec.str()));
}

Superposition& ImageTest::control() {
  if (!control_) control_ = std::make_unique<Superposition>(cluster, spec);
  return *control_;
}

void ImageTest::empty_the_object_map() {
  Connection connection(cluster.connect(), spec);
  const ImageInfo info = describe(connection);
  const std::string map = "rbd_object_map." + info.id;
  check(connection.pool().remove(map), "cannot remove {}", map);
  cls::Encoder encoder;
  const std::uint64_t objects = info.geometry.object_limit(info.size_bytes);
  const std::uint8_t absent = 0;
  encoder(objects, absent);
  ceph::bufferlist input;
  ceph::bufferlist output;
  input.append(encoder.take());
  check(connection.pool().exec(map, "rbd", "object_map_resize", input, output), "cannot make {}",
        map);
}

std::string ImageTest::exported(const std::string& snapshot) {
  const std::string path = "/run/" + spec.name;
  shell(fmt::format("/usr/bin/rbd export --no-progress {}{} {}", spec.str(), snapshot, path));
  std::string bytes = read_file(path, 1024 * kMiB);
  std::filesystem::remove(path);
  return bytes;
}

std::map<std::string, std::string> ImageTest::leftovers() {
  Connection connection(cluster.connect(), spec);
  std::map<std::string, std::string> found;
  for (librados::IoCtx pool : {connection.pool(), connection.data_pool(control().info())}) {
    for (auto object = pool.nobjects_begin(); object != pool.nobjects_end(); ++object) {
      const std::string name = object->get_oid();
      if (name.starts_with("specreds_") &&
          name.find("." + control().info().id + ".") != std::string::npos) {
        found[name] = object->get_locator();
      }
    }
  }
  return found;
}

}  // namespace specreds::test
