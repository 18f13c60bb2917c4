/* The workloads of ../rust/src/main.rs, with its arguments, input and output, through the C calls. */
#include <pthread.h>
#include <time.h>

#include "rings.h"

#define ANY_SIZE BUS_SPACE_MAXSIZE

static const struct limits {
	bus_size_t size;
	int segments;
	bus_size_t segment_size, alignment;
	bus_addr_t boundary;
	int flags;
} rx = { MCLBYTES, 1, ANY_SIZE, 1, 0, 0 },
  nic = { MCLBYTES, 1, ANY_SIZE, 4, 1ULL << 32, 0 },
  tx = { 65536, 32, ANY_SIZE, 1, 0, 0 },
  disk = { 256 << 10, 65, 4096, 4, 4096, BUS_DMA_KEEP_PG_OFFSET },
  jumbo = { 9216, 4, ANY_SIZE, 1, 0, 0 },
  tso = { 65536, MOST_SEGMENTS, ANY_SIZE, 1, 0, 0 },
  seg512 = { 65536, 128, 512, 1, 0, 0 },
  two_segments = { 2048, 2, ANY_SIZE, 1, 0, 0 },
  one_page = { 4096, 1, ANY_SIZE, 4096, 0, 0 };

static const struct bus {
	uint64_t first_frame;
	size_t bounce_pages;
	bus_addr_t lowaddr;
	int cached;
} direct = { BELOW_4G, 8192, BUS_SPACE_MAXADDR, 0 },
  behind_cache = { BELOW_4G, 8192, BUS_SPACE_MAXADDR, 1 },
  narrow = { BELOW_4G, 8192, BUS_SPACE_MAXADDR_32BIT, 0 },
  bounced = { ABOVE_4G, 8192, BUS_SPACE_MAXADDR_32BIT, 0 },
  default_pool = { ABOVE_4G, 0, BUS_SPACE_MAXADDR_32BIT, 0 },
  starved = { ABOVE_4G, 16, BUS_SPACE_MAXADDR_32BIT, 0 };

static const struct workload {
	const char *name;
	const struct bus *bus;
	const struct limits *limits;
	size_t depth, maps; /* how many maps are loaded at once, and how many there are */
	size_t (*make_buffers)(void **list);
	cycles_t *cycles;
} *chosen;

static bus_dma_tag_t root;
static struct ring rings[2];
static size_t thread_count = 1;

static void
driver_lock(void *arg, bus_dma_lock_op_t op)
{
	(op == BUS_DMA_LOCK ? spin_lock : spin_unlock)(arg);
}

static bus_dma_tag_t
create_tag(void)
{
	static atomic_bool locked;
	const struct limits *it = chosen->limits;
	int waits = chosen->bus == &starved;
	bus_dma_tag_t dmat = NULL;

	require(bus_dma_tag_create(root, it->alignment, it->boundary, chosen->bus->lowaddr,
	    BUS_SPACE_MAXADDR, NULL, NULL, it->size, it->segments, it->segment_size, it->flags,
	    waits ? driver_lock : NULL, waits ? &locked : NULL, &dmat));
	return (dmat);
}

APART void
cycle_tags(struct ring *ring, size_t count)
{
	for ((void)ring; count != 0; count--)
		require(bus_dma_tag_destroy(create_tag()));
}

APART void
cycle_maps(struct ring *ring, size_t count)
{
	for (bus_dmamap_t map = NULL; count != 0; count--) {
		require(bus_dmamap_create(ring->tag, 0, &map));
		require(bus_dmamap_destroy(ring->tag, map));
	}
}

APART void
cycle_memory(struct ring *ring, size_t count)
{
	bus_dmamap_t map = NULL;
	uint64_t sum = 0;

	for (void *memory = NULL; count != 0; count--) {
		require(bus_dmamem_alloc(ring->tag, &memory, BUS_DMA_NOWAIT | BUS_DMA_ZERO, &map));
		require(bus_dmamap_load(ring->tag, map, memory, PAGE_SIZE, loaded, &sum, BUS_DMA_NOWAIT));
		bus_dmamap_unload(ring->tag, map);
		bus_dmamem_free(ring->tag, memory, map);
	}
	ring->sum = sum;
}

static const struct workload workloads[] = {
	{ "R1", &direct, &rx, 256, 256, clusters, receive },
	{ "R1cold", &direct, &rx, 256, 16384, clusters, receive_with_idle },
	{ "R2", &direct, &tx, 256, 256, packets, transmit },
	{ "R2cold", &direct, &tx, 256, 16384, packets, transmit_with_idle },
	{ "R3", &bounced, &nic, 256, 256, clusters, receive },
	{ "R3fill", &bounced, &nic, 256, 256, clusters, receive_whole },
	{ "R3cold", &bounced, &nic, 256, 16384, clusters, receive_with_idle },
	{ "R4", &bounced, &tx, 256, 256, packets, transmit },
	{ "R5", &direct, &disk, 64, 64, requests, write_disk },
	{ "R6", &bounced, &disk, 64, 64, requests, write_disk },
	{ "R6default", &default_pool, &disk, 64, 64, requests, write_disk },
	{ "R6r", &bounced, &disk, 64, 64, requests, read_disk },
	{ "R6fill", &bounced, &disk, 64, 64, requests, read_whole },
	{ "R6q", &bounced, &disk, 2, 64, requests, write_with_idle },
	{ "R7rx", &behind_cache, &rx, 256, 256, clusters, receive },
	{ "R7tx", &behind_cache, &tx, 256, 256, packets, transmit },
	{ "R9", &starved, &nic, WAITERS, WAITERS, clusters, serve_waiters },
	{ "R10tag", &narrow, &nic, 0, 0, NULL, cycle_tags },
	{ "R10map", &narrow, &tx, 0, 512, NULL, cycle_maps },
	{ "R10mem", &narrow, &one_page, 0, 0, NULL, cycle_memory },
	{ "R11tx", &bounced, &tx, 256, 256, packets, transmit },
	{ "R11st", &bounced, &disk, 64, 64, requests, write_disk },
	{ "jumbo", &direct, &jumbo, 256, 256, jumbos, receive },
	{ "jumboB", &bounced, &jumbo, 256, 256, jumbos, transmit },
	{ "tso", &direct, &tso, 64, 64, tso_chains, transmit },
	{ "bio", &direct, &disk, 64, 64, bare_pages, write_bio },
	{ "bioB", &bounced, &disk, 64, 64, bare_pages, write_bio },
	{ "uio", &direct, &tx, 64, 64, vectors, write_uio },
	{ "seg512", &direct, &seg512, 64, 64, short_requests, write_disk },
	{ "coalesce", &direct, &two_segments, 256, 256, packets, transmit_or_copy },
};

static void
fill(struct ring *ring, bus_dma_tag_t dmat)
{
	size_t depth = chosen->depth, maps = chosen->maps;

	ring->tag = dmat;
	ring->depth = depth;
	ring->buffer_count = depth == 0 ? 0 : chosen->make_buffers(ring->buffers);
	ring->idle = zeroed(maps + 1, sizeof(bus_dmamap_t));
	ring->idle_count = maps - depth;
	for (size_t index = 0; index < maps; index++)
		require(bus_dmamap_create(dmat, 0, &ring->idle[index]));
	for (uint64_t dice = 7, index = maps - 1; maps > 1024 && index > 0; index--) {
		bus_dmamap_t *other = &ring->idle[dice_below(&dice, index + 1)], map = *other;

		*other = ring->idle[index];
		ring->idle[index] = map;
	}
	for (size_t index = 0; index < depth; index++) {
		ring->slots[index] = (struct slot){ ring->idle[maps - depth + index], ring->buffers[index] };
		if (chosen->cycles == transmit_or_copy)
			ring->copies[index] = new_mbuf(ram_take(MCLBYTES), MCLBYTES);
	}
	chosen->cycles(ring, 0);
	chosen->cycles(ring, 4 * depth > 2 * maps ? 4 * depth : 2 * maps);
}

static size_t threads_cycles;

static void *
run_thread(void *ring)
{
	chosen->cycles(ring, threads_cycles);
	return (NULL);
}

static void
in_threads(struct ring *first, size_t count)
{
	pthread_t threads[2];

	threads_cycles = count;
	for (size_t index = 0; index < thread_count; index++)
		require(pthread_create(&threads[index], NULL, run_thread, first + index));
	for (size_t index = 0; index < thread_count; index++)
		require(pthread_join(threads[index], NULL));
}

/* Callgrind counts the instructions of this function alone. */
APART void
measured(cycles_t *cycles, size_t count)
{
	cycles(rings, count);
	/* A tail call would hide its end. */
	atomic_signal_fence(memory_order_seq_cst);
}

static double
nanoseconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return ((double)now.tv_sec * 1e9 + (double)now.tv_nsec);
}

int
main(int argc, char **argv)
{
	for (size_t i = 0; argc > 1 && i < sizeof(workloads) / sizeof(workloads[0]); i++) {
		if (strcmp(argv[1], workloads[i].name) == 0)
			chosen = &workloads[i];
	}
	if (argc == 3 && strcmp(argv[2], "--two-threads") == 0)
		thread_count = 2;
	if (chosen == NULL || (size_t)argc != 1 + thread_count) {
		fprintf(stderr, "usage: workloads NAME [--two-threads]\n");
		return (2);
	}
	int threaded = strncmp(chosen->name, "R11", 3) == 0;
	cycles_t *cycles = threaded ? in_threads : chosen->cycles;
	clockid_t clock = threaded ? CLOCK_MONOTONIC : CLOCK_THREAD_CPUTIME_ID;

	root = boot(chosen->bus->first_frame, chosen->bus->bounce_pages, chosen->bus->cached);
	fill(&rings[0], create_tag());
	if (threaded)
		fill(&rings[1], rings[0].tag);
	for (size_t warm, count; scanf("%zu %zu", &warm, &count) == 2 && warm != 0 && count != 0;) {
		cycles(rings, warm);
		double began = nanoseconds(clock);
		measured(cycles, count);
		printf("%.3f\n", (nanoseconds(clock) - began) / (double)count);
		fflush(stdout);
	}
	return (0);
}
