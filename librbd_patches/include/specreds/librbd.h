/*
 * What SpecREDS adds to librbd. Link with -lrbd_specreds ahead of -lrbd.
 *
 * With this library, rbd_open() opens an image's parent. It lives through rbd_super() without an
 * error, until a child is promoted; from then on its I/O fails with -ESHUTDOWN.
 *
 * As in librbd, the calls block, any thread may make them, and an error is a negative errno.
 */
#ifndef SPECREDS_LIBRBD_H
#define SPECREDS_LIBRBD_H

#include <rbd/librbd.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Depose the parent at once, and fence a stock client that holds the image. */
#define RBD_SUPER_FINAL (1U << 0)

/**
 * Make a child of an image, and return its generation. The parent is fenced, and reconnects.
 *
 * @param generation may be NULL
 * @returns -EBUSY if there is a child already, or a stock client holds the image
 * @returns -EOPNOTSUPP if the image has an unsupported feature
 */
CEPH_RBD_API int rbd_super(rados_ioctx_t io, const char* name, uint32_t flags,
                           uint64_t* generation);

/**
 * Open the child, to be closed with rbd_close(). This fences the child that was open before.
 *
 * @param generation the one that rbd_super() returned, or 0 for whichever is open
 * @returns -ENOENT if there is no such child
 */
CEPH_RBD_API int rbd_open_child(rados_ioctx_t io, const char* name, uint64_t generation,
                                rbd_image_t* image);

/** Keep the child if the parent is clean, and discard it otherwise. */
#define RBD_COLLAPSE_PROMOTE (1U << 0)
/** Discard the child. */
#define RBD_COLLAPSE_ABORT (1U << 1)
/** Return after the decision. An open child folds or deletes its overlays by itself. */
#define RBD_COLLAPSE_NO_WAIT (1U << 2)

/**
 * Atomically keep one side, then wait until the overlays are folded or deleted. Calling it again
 * for the same generation gives the same result, and finishes that work.
 *
 * @param generation the one that rbd_super() returned, or 0 for whichever is open
 * @param flags RBD_COLLAPSE_PROMOTE or RBD_COLLAPSE_ABORT, and perhaps RBD_COLLAPSE_NO_WAIT
 * @returns -EBUSY if the child was to be promoted, and is discarded
 * @returns -EALREADY if the child was to be discarded, and had been promoted
 * @returns -ENOENT if there is no such child
 * @returns any other error if the outcome is unknown
 */
CEPH_RBD_API int rbd_collapse(rados_ioctx_t io, const char* name, uint64_t generation,
                              uint32_t flags);

/** Later releases only add members at the end. */
typedef struct {
  uint64_t generation;    /**< of the open child; 0 if there is none */
  uint64_t last_promoted; /**< generation; 0 if there is none */
  uint32_t dirty;         /**< 1 if the open child can no longer be promoted */
  uint32_t final;         /**< 1 if it came from RBD_SUPER_FINAL */
  uint32_t unfolded;      /**< promoted generations that stock librbd cannot see yet */
  uint32_t discarded;     /**< generations whose overlays are not deleted yet */
} rbd_specreds_state_t;

/** @param state_size sizeof(rbd_specreds_state_t) */
CEPH_RBD_API int rbd_specreds_get_state(rados_ioctx_t io, const char* name,
                                        rbd_specreds_state_t* state, size_t state_size);

/** Why this thread's last call above, or rbd_open(), failed. Valid until its next one. */
CEPH_RBD_API const char* rbd_specreds_last_error(void);

#ifdef __cplusplus
}
#endif

#endif
