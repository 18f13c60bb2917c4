/* The loops of ../rust/src/rings.rs, with a FreeBSD driver's calls. */
#ifndef BENCH_RINGS_H
#define BENCH_RINGS_H

#include <string.h>

#include "buffers.h"

#define MOST_SEGMENTS 40

/* Each kind of ring gets a loop of its own, as it has in a driver. */
#define SPECIALISED static inline __attribute__((always_inline))
/* A driver's function is too large to inline. */
#define APART static __attribute__((noipa))

struct slot {
	bus_dmamap_t map;
	void *buffer;
};

struct ring {
	bus_dma_tag_t tag;
	struct slot slots[256];
	struct mbuf *copies[256]; /* for each slot, where a chain of too many pieces is put together */
	void *buffers[MOST_BUFFERS]; /* those after the first `depth` are the spares */
	bus_dmamap_t *idle;
	size_t depth, buffer_count, idle_count, oldest;
	volatile uint64_t sum;
};

typedef void cycles_t(struct ring *ring, size_t count);

enum call { MBUF, MBUF_OR_COPY, PLAIN, BIO, UIO };
#define SEND BUS_DMASYNC_PREWRITE
#define RECEIVE BUS_DMASYNC_PREREAD
#define FILL (BUS_DMASYNC_PREREAD | BUS_DMASYNC_FILL)

APART void
loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	require(error);
	*(uint64_t *)arg += segs[0].ds_addr + (uint64_t)nseg;
}

APART void
loaded2(void *arg, bus_dma_segment_t *segs, int nseg, bus_size_t size, int error)
{
	(void)size;
	require(error);
	*(uint64_t *)arg += segs[0].ds_addr + (uint64_t)nseg;
}

/* As m_defrag does, but into a cluster that is at hand. */
APART struct mbuf *
defragment(const struct mbuf *m, struct mbuf *copy)
{
	copy->m_pkthdr.len = copy->m_len = m->m_pkthdr.len;
	for (char *to = copy->m_data; m != NULL; to += m->m_len, m = m->m_next)
		memcpy(to, m->m_data, (size_t)m->m_len);
	return (copy);
}

SPECIALISED void
start(enum call call, int sync, const struct ring *ring, bus_dma_tag_t dmat, const struct slot *slot,
    uint64_t *sum)
{
	struct mbuf *m = slot->buffer;

	if (call == PLAIN) {
		require(bus_dmamap_load(dmat, slot->map, m->m_data, (bus_size_t)m->m_len, loaded, sum,
		    BUS_DMA_NOWAIT));
	} else if (call == BIO) {
		require(bus_dmamap_load_bio(dmat, slot->map, slot->buffer, loaded, sum, BUS_DMA_NOWAIT));
	} else if (call == UIO) {
		require(bus_dmamap_load_uio(dmat, slot->map, slot->buffer, loaded2, sum, BUS_DMA_NOWAIT));
	} else {
		bus_dma_segment_t segs[MOST_SEGMENTS];
		int nseg, error = bus_dmamap_load_mbuf_sg(dmat, slot->map, m, segs, &nseg, BUS_DMA_NOWAIT);

		if (call == MBUF_OR_COPY && error == EFBIG) {
			m = defragment(m, ring->copies[slot - ring->slots]);
			error = bus_dmamap_load_mbuf_sg(dmat, slot->map, m, segs, &nseg, BUS_DMA_NOWAIT);
		}
		require(error);
		*sum += segs[0].ds_addr + (uint64_t)nseg;
	}
	bus_dmamap_sync(dmat, slot->map, sync);
}

/* With a count of 0, it makes the ring's first loads. */
SPECIALISED void
turn(enum call call, int sync, int has_idle, struct ring *ring, size_t left)
{
	bus_dma_tag_t dmat = ring->tag;
	void **spares = ring->buffers + ring->depth;
	size_t next = 0, spare_count = ring->buffer_count - ring->depth, oldest = ring->oldest;
	uint64_t sum = 0;

	for (size_t index = 0; left == 0 && index < ring->depth; index++)
		start(call, sync, ring, dmat, &ring->slots[index], &sum);
	for (size_t batch; left != 0; left -= batch) {
		batch = left < ring->depth ? left : ring->depth;
		for (struct slot *slot = ring->slots; slot != ring->slots + batch; slot++) {
			bus_dmamap_sync(dmat, slot->map,
			    sync == SEND ? BUS_DMASYNC_POSTWRITE : BUS_DMASYNC_POSTREAD);
			bus_dmamap_unload(dmat, slot->map);

			const struct slot done = *slot;
			if (next >= spare_count)
				next = 0;
			slot->buffer = spares[next];
			spares[next++] = done.buffer;
			if (has_idle) {
				if (oldest >= ring->idle_count)
					oldest = 0;
				slot->map = ring->idle[oldest];
				ring->idle[oldest++] = done.map;
			}
			start(call, sync, ring, dmat, slot, &sum);
		}
	}
	ring->oldest = oldest;
	ring->sum = sum;
}

#define LOOP(name, call, sync, has_idle) \
	APART void name(struct ring *ring, size_t count) { turn(call, sync, has_idle, ring, count); }

LOOP(receive, MBUF, RECEIVE, 0)
LOOP(receive_whole, MBUF, FILL, 0)
LOOP(receive_with_idle, MBUF, RECEIVE, 1)
LOOP(transmit, MBUF, SEND, 0)
LOOP(transmit_with_idle, MBUF, SEND, 1)
LOOP(transmit_or_copy, MBUF_OR_COPY, SEND, 0)
LOOP(write_disk, PLAIN, SEND, 0)
LOOP(write_with_idle, PLAIN, SEND, 1)
LOOP(read_disk, PLAIN, RECEIVE, 0)
LOOP(read_whole, PLAIN, FILL, 0)
LOOP(write_bio, BIO, SEND, 0)
LOOP(write_uio, UIO, SEND, 0)

#define WAITERS 64

static bus_dma_tag_t waiters_tag;
static size_t served;

APART void
waiter_loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	require(error);
	served += segs[0].ds_addr != 0 && nseg == 1;
	bus_dmamap_sync(waiters_tag, ((struct slot *)arg)->map, SEND);
}

SPECIALISED int
load_or_defer(struct slot *slot)
{
	return (bus_dmamap_load(waiters_tag, slot->map, ((struct mbuf *)slot->buffer)->m_data, MCLBYTES,
	    waiter_loaded, slot, BUS_DMA_WAITOK));
}

/* The oldest transfer ends, the first waiter's callback runs, and the idle map joins the queue. */
APART void
serve_waiters(struct ring *ring, size_t count)
{
	waiters_tag = ring->tag;
	for (size_t index = 0; count == 0 && index < WAITERS; index++) {
		int error = load_or_defer(&ring->slots[index]);

		require(error == EINPROGRESS ? 0 : error);
	}
	served = 0;
	for (size_t left = count; left != 0; left--) {
		struct slot *slot = &ring->slots[ring->oldest++ % WAITERS];

		bus_dmamap_sync(waiters_tag, slot->map, BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(waiters_tag, slot->map);
		run_deferred(waiters_tag);
		require(load_or_defer(slot) == EINPROGRESS ? 0 : EINVAL);
	}
	require(served == count ? 0 : EINVAL);
}

#endif
