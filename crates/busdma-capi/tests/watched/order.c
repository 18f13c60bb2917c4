/* A ring whose card polls. `order MISTAKE` makes one mistake, and with "none" the driver is correct. */
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include <busdma/freebsd.h>
#include <busdma/sim.h>

#define SLOTS 8
#define BATCH 3
#define CARDS 1
#define DONE 2
#define WITH(mistake) (strcmp(chosen, mistake) == 0)

struct desc {
	uint32_t owner, len;
	uint64_t address;
};

static const char *chosen;
static device_t dev;
static bus_addr_t ring_address, buffers_address;
static unsigned int head, tail;
static bool is_suspended;
static volatile unsigned long sink;

/* It fetches two descriptors at a time, and may stop at one that is not its own until it is told to go on. */
static void
card_polls(void *suspends)
{
	for (struct desc d[2]; !is_suspended; head++) {
		bus_addr_t at = ring_address + head % SLOTS * sizeof(d[0]);

		busdma_sim_read(dev, at, d, suspends != NULL || head % SLOTS == SLOTS - 1 ? sizeof(d[0]) : sizeof(d));
		if (d[0].owner != CARDS) {
			is_suspended = suspends != NULL;
			return;
		}
		d[0] = (struct desc){ DONE, 1 + head % 8, d[0].address };
		busdma_sim_write(dev, d[0].address, "8 bytes", 8);
		busdma_sim_write(dev, at, d, 8);
	}
}

static void
note_address(void *address, bus_dma_segment_t *segs, int nseg, int error)
{
	if (error != 0 || nseg != 1)
		abort();
	*(bus_addr_t *)address = segs[0].ds_addr;
}

static void
post(bus_dma_tag_t tag, bus_dmamap_t map, volatile struct desc *ring)
{
	for (int i = 0; i < BATCH; i++, tail++) {
		ring[tail % SLOTS].address = buffers_address + tail * 8;
		if (tail % 2 != 0) {
			__atomic_fetch_or(&ring[tail % SLOTS].owner, CARDS, __ATOMIC_RELEASE);
			continue;
		}
		if (!WITH("mark too early"))
			atomic_thread_fence(memory_order_release);
		ring[tail % SLOTS].owner = CARDS;
		if (WITH("mark too early"))
			break;
	}
	is_suspended = false;
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE); /* mark too early */
}

static void
reap(bus_dma_tag_t tag, bus_dmamap_t map, volatile struct desc *ring)
{
	static unsigned int next;

	is_suspended = false;
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	for (; ring[next % SLOTS].owner == DONE; next++) {
		if (!WITH("field too early"))
			atomic_thread_fence(memory_order_acquire);
		sink += ring[next % SLOTS].len; /* field too early */
		ring[next % SLOTS].owner = 0;
	}
	if (next != tail && WITH("none"))
		abort();
}

/*
 * The card leaves one command's error as it was, and sets the next one's. That makes it no mark, whether the
 * driver has been interrupted and clears it each time, or has tested the true mark.
 */
static void
run_commands(bus_dma_tag_t tag, bus_dmamap_t map, volatile struct desc *ring)
{
	volatile struct desc *cleared = &ring[SLOTS], *marked = &ring[2 * SLOTS];

	for (uint32_t error = 0; error < 2; error++) {
		struct desc answer = { error, 9 + error, 1 + error };

		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
		cleared->owner = 0;
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
		busdma_sim_write(dev, ring_address + SLOTS * sizeof(answer), &answer, sizeof(answer));
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
		if (cleared->owner != 0)
			sink += cleared->len;
	}
	for (uint32_t error = 0; error < 2; error++) {
		struct desc answer = { error, 9 + error, 1 + error };

		busdma_sim_write(dev, ring_address + 2 * SLOTS * sizeof(answer), &answer, sizeof(answer));
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
		if (marked->address != answer.address)
			abort();
		atomic_thread_fence(memory_order_acquire);
		if (marked->owner != 0)
			sink += marked->len;
	}
}

int
main(int argc, char **argv)
{
	bus_dma_tag_t tag;
	bus_dmamap_t ring_map, buffers_map;
	void *ring, *buffers;
	char copy[8];

	chosen = argv[1];
	dev = busdma_sim_device();
	bus_dma_tag_create(bus_get_dma_tag(dev), 64, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL, NULL, 512, 1, 512,
	    0, NULL, NULL, &tag);
	bus_dmamem_alloc(tag, &ring, BUS_DMA_ZERO | BUS_DMA_COHERENT, &ring_map);
	bus_dmamem_alloc(tag, &buffers, BUS_DMA_ZERO, &buffers_map);
	bus_dmamap_load(tag, ring_map, ring, 512, note_address, &ring_address, BUS_DMA_NOWAIT);
	bus_dmamap_load(tag, buffers_map, buffers, 512, note_address, &buffers_address, BUS_DMA_NOWAIT);
	bus_dmamap_sync(tag, ring_map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	busdma_sim_on_poll(dev, card_polls, argc > 2 ? argv[2] : NULL);
	for (int round = 0; round < (WITH("mark too early") || WITH("copy too early") ? 1 : 12); round++) {
		bus_dmamap_sync(tag, buffers_map, BUS_DMASYNC_PREREAD);
		post(tag, ring_map, ring);
		reap(tag, ring_map, ring);
		if (!WITH("copy too early"))
			bus_dmamap_sync(tag, buffers_map, BUS_DMASYNC_POSTREAD);
		memcpy(copy, buffers, sizeof(copy)); /* copy too early */
		sink += (unsigned char)copy[0];
		bus_dmamap_sync(tag, buffers_map, BUS_DMASYNC_POSTREAD);
	}
	busdma_sim_on_poll(dev, NULL, NULL);
	run_commands(tag, ring_map, ring);
	bus_dmamem_free(tag, buffers, buffers_map);
	bus_dmamem_free(tag, ring, ring_map);
	return (bus_dma_tag_destroy(tag));
}
