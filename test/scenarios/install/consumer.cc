// usage: consumer IMAGE. A false alarm through the C++ header.
#include <specreds/librbd.hpp>

int main(int argc, char** argv) {
  rados_t cluster = nullptr;
  rados_ioctx_t io = nullptr;
  if (argc != 2 || rados_create(&cluster, nullptr) < 0 ||
      rados_conf_read_file(cluster, nullptr) < 0 || rados_connect(cluster) < 0 ||
      rados_ioctx_create(cluster, "rbd", &io) < 0) {
    return 1;
  }
  specreds::SpeculativeImage image(io, argv[1]);
  const auto parent = image.open_parent();
  const auto generation = image.super();
  const auto child = image.open_child(generation);
  if (rbd_write(parent.get(), 0, 1, "p") != 1 || image.state().dirty != 1 ||
      image.promote(generation))
    return 2;
  try {
    image.abort();
  } catch (const std::system_error& error) {
    return error.code() == std::errc::no_such_file_or_directory ? 0 : 3;
  }
  return 4;
}
