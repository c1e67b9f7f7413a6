// The class inside real OSDs, given what no correct client would send.
#include "base/error.h"
#include "cls_specreds/client.h"
#include "disk/store/tracker.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

class Class : public ImageTest {
 protected:
  void SetUp() override {
    create(16 * kMiB);
    connection = std::make_unique<Connection>(cluster.connect(), spec);
    header = control().info().header_object();
  }

  int call(const std::string& object, const char* method, const std::string& request) {
    ceph::bufferlist input;
    ceph::bufferlist output;
    input.append(request);
    return connection->pool().exec(object, cls::kClassName, method, input, output);
  }
  void set_xattr(const std::string& object, const char* name, const std::string& value) {
    ceph::bufferlist bytes;
    bytes.append(value);
    ASSERT_EQ(connection->pool().setxattr(object, name, bytes), 0);
  }
  std::string xattr(const std::string& object, const char* name) {
    ceph::bufferlist bytes;
    connection->pool().getxattr(object, name, bytes);
    return bytes.to_str();
  }

  std::unique_ptr<Connection> connection;
  std::string header;
};

TEST_F(Class, MalformedRequestsGetEinval) {
  for (const char* method :
       {"get", "begin", "seal", "attach_parent", "release_parent", "evict_child", "attach_child",
        "release_child", "collapse", "report_fold", "forget_discarded", "write_overlay",
        "write_overlay_batch"}) {
    for (const std::string& request :
         {std::string(), std::string("\x02"), std::string("\x01\x01"), std::string(40, '\xff'),
          "\x01" + std::string(200, '\xff'), "\x01" + std::string(kMiB, '\0')}) {
      EXPECT_EQ(call(header, method, request), -EINVAL)
          << method << ", " << request.size() << " bytes";
    }
  }
  EXPECT_EQ(control().state(), cls::Record{});
}

TEST_F(Class, AnOverlayWriteMustMatchItsExtent) {
  const std::string object = spec.name;
  auto request = [](cls::Extent extent) { return cls::encode(cls::WriteOverlay{{}, extent}); };
  EXPECT_EQ(call(object, "write_overlay", request({0, 4}) + "abc"), -EINVAL);
  EXPECT_EQ(call(object, "write_overlay", request({0, 0})), -EINVAL);
  EXPECT_EQ(call(object, "write_overlay", request({0, 1, cls::Content::kZeroes}) + "a"), -EINVAL);
  EXPECT_EQ(call(object, "write_overlay", request({cls::kMaxObjectBytes - 1, 2}) + "ab"), -EINVAL);
  EXPECT_EQ(call(object, "write_overlay", request({0xffffffff, 2}) + "ab"), -EINVAL);
  auto batch = [&](const std::vector<cls::Extent>& extents, const std::string& data) {
    return call(object, "write_overlay_batch",
                cls::encode(cls::WriteOverlayBatch{{}, extents}) + data);
  };
  EXPECT_EQ(batch({}, ""), -EINVAL);
  EXPECT_EQ(batch({{0, 1}, {5, 2}}, "ab"), -EINVAL);
  EXPECT_EQ(batch({{0, 1}, {5, 0}}, "a"), -EINVAL);
  EXPECT_EQ(batch({257, cls::Extent{0, 1}}, std::string(257, 'a')), -EINVAL);
  EXPECT_EQ(connection->pool().stat(object, nullptr, nullptr), -ENOENT);
}

TEST_F(Class, ALateRequestDoesNotBringBackARemovedImage) {
  EXPECT_EQ(call("rbd_header.gone", "begin", cls::encode(cls::Begin{{}, 1})), -ENOENT);
  EXPECT_EQ(connection->pool().stat("rbd_header.gone", nullptr, nullptr), -ENOENT);
}

TEST_F(Class, RefusalsThatAnOsdWouldTakeForItsOwnAreAnswered) {
  Connection impatient(Cluster({}, Cluster::kControlTimeout).connect(), spec);
  Tracker tracker(impatient, control().info());
  ASSERT_EQ(tracker.send(cls::Begin{{}, 1}), 0);
  EXPECT_EQ(tracker.send(cls::Seal{{}, 1, "another lock"}), -EAGAIN);
  EXPECT_EQ(tracker.send(cls::Collapse{{}, 1, true}), -EINPROGRESS);
  EXPECT_EQ(tracker.send(cls::Collapse{{}, 1, false}), 0);
  EXPECT_TRUE(impatient.uses_class());
}

TEST_F(Class, NewerAndDamagedRecordsAreRefusedAndLeftUntouched) {
  for (const auto& [stored, code] :
       {std::pair{"\x02later", EPROTONOSUPPORT}, {"\x01short", EBADMSG}}) {
    set_xattr(header, cls::kRecordXattr, stored);
    EXPECT_EQ(call(header, "begin", cls::encode(cls::Begin{{}, 1})), -code);
    EXPECT_THROW(open(), Error);
    EXPECT_EQ(xattr(header, cls::kRecordXattr), stored);

    set_xattr(spec.name, cls::kExtentsXattr, stored);
    EXPECT_EQ(call(spec.name, "write_overlay", cls::encode(cls::WriteOverlay{{}, {0, 1}}) + "a"),
              -code);
    EXPECT_EQ(xattr(spec.name, cls::kExtentsXattr), stored);
  }
}

}  // namespace
}  // namespace specreds::test
