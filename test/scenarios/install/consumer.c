/* usage: consumer IMAGE. A promotion through the C header, linked ahead of librbd. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include <specreds/librbd.h>

#define EXPECT(condition)                                               \
  if (!(condition)) {                                                   \
    printf("%s is false: %s\n", #condition, rbd_specreds_last_error()); \
    return 1;                                                           \
  }

int main(int argc, char** argv) {
  rados_t cluster;
  rados_ioctx_t io;
  rbd_image_t parent;
  rbd_image_t child;
  uint64_t generation;
  rbd_specreds_state_t state;
  char bytes[5];

  EXPECT(argc == 2 && rados_create(&cluster, NULL) == 0 &&
         rados_conf_read_file(cluster, NULL) == 0);
  EXPECT(rados_connect(cluster) == 0 && rados_ioctx_create(cluster, "rbd", &io) == 0);
  EXPECT(rbd_open(io, argv[1], &parent, NULL) == 0);
  EXPECT(rbd_open_child(io, argv[1], 0, &child) == -ENOENT);
  EXPECT(rbd_super(io, argv[1], 0, &generation) == 0);
  EXPECT(rbd_super(io, argv[1], 0, NULL) == -EBUSY);
  EXPECT(rbd_open_child(io, argv[1], generation, &child) == 0);
  EXPECT(rbd_write(child, 0, 5, "child") == 5);
  EXPECT(rbd_specreds_get_state(io, argv[1], &state, sizeof state) == 0);
  EXPECT(state.generation == generation && !state.dirty);
  EXPECT(rbd_collapse(io, argv[1], generation, 0) == -EINVAL);
  EXPECT(rbd_collapse(io, argv[1], generation, RBD_COLLAPSE_PROMOTE) == 0);
  EXPECT(rbd_collapse(io, argv[1], generation, RBD_COLLAPSE_ABORT) == -EALREADY);
  EXPECT(rbd_write(parent, 0, 5, "stale") == -ESHUTDOWN);
  EXPECT(rbd_read(child, 0, 5, bytes) == 5 && memcmp(bytes, "child", 5) == 0);
  EXPECT(rbd_close(parent) == 0 && rbd_close(child) == 0);
  rados_ioctx_destroy(io);
  rados_shutdown(cluster);
  return 0;
}
