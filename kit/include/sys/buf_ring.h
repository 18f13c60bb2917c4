/* buf_ring(9): a ring of pointers with many producers and one consumer. */
#ifndef BUSDMA_KIT_SYS_BUF_RING_H
#define BUSDMA_KIT_SYS_BUF_RING_H

#include <sys/malloc.h>
#include <sys/mutex.h>

struct buf_ring;

/* It holds one less than `count`. */
struct buf_ring *busdma_kit_buf_ring_alloc(int count, struct malloc_type *type, int flags,
    const char *site);
#define buf_ring_alloc(count, type, flags, lock) \
	((void)(lock), busdma_kit_buf_ring_alloc(count, type, flags, BUSDMA_SITE))
void buf_ring_free(struct buf_ring *ring, struct malloc_type *type);

/* 0 or ENOBUFS. */
int buf_ring_enqueue(struct buf_ring *ring, void *item);
void *buf_ring_dequeue_sc(struct buf_ring *ring);
#define buf_ring_dequeue_mc buf_ring_dequeue_sc
void *buf_ring_peek(struct buf_ring *ring);
#define buf_ring_advance_sc(ring) ((void)buf_ring_dequeue_sc(ring))
/* Replaces the item that was peeked at. */
void buf_ring_putback_sc(struct buf_ring *ring, void *item);
int buf_ring_count(struct buf_ring *ring);
#define buf_ring_empty(ring) (buf_ring_count(ring) == 0)

#endif
