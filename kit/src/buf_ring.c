/* buf_ring(9). It is not lock-free: one mutex guards every ring. */
#include <sys/buf_ring.h>

#include "private.h"

KIT_MUTEX(rings_lock, "buf_ring");

struct buf_ring {
	int size, first, count;
	void *items[];
};

struct buf_ring *
busdma_kit_buf_ring_alloc(int count, struct malloc_type *type, int flags, const char *site)
{
	KASSERT(count > 0 && powerof2(count), ("%s: a ring's size must be a power of two", site));
	struct buf_ring *ring = busdma_kit_malloc(1, sizeof(*ring) + sizeof(void *) * (size_t)count, type,
	    flags | M_ZERO, site);
	if (ring != NULL)
		ring->size = count;
	return (ring);
}

void
buf_ring_free(struct buf_ring *ring, struct malloc_type *type)
{
	free(ring, type);
}

int
buf_ring_enqueue(struct buf_ring *ring, void *item)
{
	mtx_lock(&rings_lock);
	bool fits = ring->count < ring->size - 1;
	if (fits)
		ring->items[(ring->first + ring->count++) % ring->size] = item;
	mtx_unlock(&rings_lock);
	return (fits ? 0 : ENOBUFS);
}

void *
buf_ring_dequeue_sc(struct buf_ring *ring)
{
	void *item = NULL;

	mtx_lock(&rings_lock);
	if (ring->count != 0) {
		item = ring->items[ring->first];
		ring->first = (ring->first + 1) % ring->size;
		ring->count--;
	}
	mtx_unlock(&rings_lock);
	return (item);
}

int
buf_ring_count(struct buf_ring *ring)
{
	mtx_lock(&rings_lock);
	int count = ring->count;
	mtx_unlock(&rings_lock);
	return (count);
}

/* Only the consumer changes `first`, or the item there. */
void *
buf_ring_peek(struct buf_ring *ring)
{
	return (buf_ring_empty(ring) ? NULL : ring->items[ring->first]);
}

void
buf_ring_putback_sc(struct buf_ring *ring, void *item)
{
	KASSERT(!buf_ring_empty(ring), ("an item was put back in an empty buf_ring"));
	ring->items[ring->first] = item;
}
