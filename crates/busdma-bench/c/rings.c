/*
 * `rings R1 1000` runs that many cycles through the freestanding C library, and prints the nanoseconds
 * of one. The buffers, tags and rings are those of ../src, and the calls are a FreeBSD driver's.
 */
#include <time.h>

#include <machine/bus.h>

#include "machine.h"

#define POOL 8192
#define MOST_BUFFERS 1021
#define MOST_SEGMENTS 32
#define NIC_DEPTH 256
#define DISK_DEPTH 64
#define WAITERS 64
#define WAITERS_POOL 16

/* Each kind of ring gets a loop of its own, as it has in a driver. */
#define SPECIALISED static inline __attribute__((always_inline))
/* A driver's function is too large to inline. */
#define APART static __attribute__((noipa))

static const size_t sizes[] = { 64, 576, 1500 };

struct slot {
	bus_dmamap_t map;
	struct mbuf *buffer; /* of a disk's request, only the data and the length count */
};

static bus_dma_tag_t tag;
static struct slot slots[NIC_DEPTH];
static struct mbuf *buffers[MOST_BUFFERS];
static size_t depth, buffer_count;
static volatile uint64_t sink;

static void
create_tag(const bus_dma_template_t *t, size_t maps)
{
	require(bus_dma_template_tag(t, &tag));
	for (depth = 0; depth < maps; depth++)
		require(bus_dmamap_create(tag, 0, &slots[depth].map));
}

static struct mbuf *
new_mbuf(char *data, size_t len)
{
	struct mbuf *m = calloc(1, sizeof(*m));

	require(m == NULL ? ENOMEM : 0);
	m->m_data = data;
	m->m_pkthdr.len = m->m_len = (int)len;
	return (m);
}

static void
make_clusters(void)
{
	while (buffer_count < 317)
		buffers[buffer_count++] = new_mbuf(ram_take(MCLBYTES), MCLBYTES);
}

static void
make_packets(void)
{
	for (uint64_t dice = 2; buffer_count < 1021; buffer_count++) {
		size_t size = sizes[dice_below(&dice, 3)], count = 1 + dice_below(&dice, 5);
		struct mbuf **link = &buffers[buffer_count];

		for (size_t index = 0, left = size; index < count; index++) {
			size_t len = index == 0 && count > 1 && left > 64 ? 54 : left / (count - index);
			int crosses = dice_below(&dice, 8) == 0;
			size_t offset = 2 * dice_below(&dice, 1024);

			left -= len;
			*link = new_mbuf(crosses ? ram_take(2 * PAGE_SIZE) + PAGE_SIZE - len / 2 :
			    ram_take(PAGE_SIZE) + offset, len);
			link = &(*link)->m_next;
		}
		buffers[buffer_count]->m_pkthdr.len = (int)size;
	}
}

static void
make_requests(void)
{
	for (uint64_t dice = 3; buffer_count < 251; buffer_count++) {
		size_t len = (1 + dice_below(&dice, 64)) * PAGE_SIZE;

		buffers[buffer_count] = new_mbuf(ram_take(len), len);
	}
}

APART void
request_loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	require(error);
	*(uint64_t *)arg += segs[0].ds_addr + (uint64_t)nseg;
}

enum kind { RECEIVE, RECEIVE_SHORT, TRANSMIT, WRITE, READ, READ_WHOLE };

SPECIALISED void
start(enum kind kind, bus_dma_tag_t dmat, const struct slot *slot, uint64_t *sum)
{
	if (kind == WRITE || kind == READ || kind == READ_WHOLE) {
		require(bus_dmamap_load(dmat, slot->map, slot->buffer->m_data,
		    (bus_size_t)slot->buffer->m_len, request_loaded, sum, BUS_DMA_NOWAIT));
	} else {
		bus_dma_segment_t segs[MOST_SEGMENTS];
		int nseg;

		require(bus_dmamap_load_mbuf_sg(dmat, slot->map, slot->buffer, segs, &nseg,
		    BUS_DMA_NOWAIT));
		*sum += segs[0].ds_addr + (uint64_t)nseg;
	}
	if (kind == TRANSMIT || kind == WRITE)
		bus_dmamap_sync(dmat, slot->map, BUS_DMASYNC_PREWRITE);
	else if (kind == RECEIVE_SHORT || kind == READ_WHOLE)
		bus_dmamap_sync(dmat, slot->map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_FILL);
	else
		bus_dmamap_sync(dmat, slot->map, BUS_DMASYNC_PREREAD);
}

/* A cycle ends the oldest transfer, and loads its map with another buffer. */
SPECIALISED void
turn(enum kind kind, size_t left)
{
	bus_dma_tag_t dmat = tag;
	struct mbuf **spares = buffers + depth;
	size_t next = 0, spare_count = buffer_count - depth;
	uint64_t sum = 0;

	for (size_t batch; left != 0; left -= batch) {
		batch = left < depth ? left : depth;
		for (struct slot *slot = slots; slot != slots + batch; slot++) {
			struct mbuf *done = slot->buffer;

			if (kind == TRANSMIT || kind == WRITE)
				bus_dmamap_sync(dmat, slot->map, BUS_DMASYNC_POSTWRITE);
			else if (kind == RECEIVE_SHORT)
				bus_dmamap_sync_range(dmat, slot->map, 0, sizes[next % 3],
				    BUS_DMASYNC_POSTREAD);
			else
				bus_dmamap_sync(dmat, slot->map, BUS_DMASYNC_POSTREAD);
			bus_dmamap_unload(dmat, slot->map);
			if (next >= spare_count)
				next = 0;
			slot->buffer = spares[next];
			spares[next++] = done;
			start(kind, dmat, slot, &sum);
		}
	}
	sink = sum;
}

typedef void cycles_t(size_t count);

APART void receive(size_t count) { turn(RECEIVE, count); }
APART void receive_short(size_t count) { turn(RECEIVE_SHORT, count); }
APART void transmit(size_t count) { turn(TRANSMIT, count); }
APART void write_disk(size_t count) { turn(WRITE, count); }
APART void read_disk(size_t count) { turn(READ, count); }
APART void read_disk_whole(size_t count) { turn(READ_WHOLE, count); }

static cycles_t *
fill_ring(const bus_dma_template_t *t, enum kind kind)
{
	static cycles_t *const loops[] = { receive, receive_short, transmit, write_disk, read_disk,
		read_disk_whole };
	uint64_t sum = 0;

	create_tag(t, kind >= WRITE ? DISK_DEPTH : NIC_DEPTH);
	(kind >= WRITE ? make_requests : kind == TRANSMIT ? make_packets : make_clusters)();
	for (size_t index = 0; index < depth; index++) {
		slots[index].buffer = buffers[index];
		start(kind, tag, &slots[index], &sum);
	}
	loops[kind](4 * depth);
	return (loops[kind]);
}

static size_t served;

static void
driver_lock(void *arg, bus_dma_lock_op_t op)
{
	(op == BUS_DMA_LOCK ? spin_lock : spin_unlock)(arg);
}

APART void
waiter_loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	require(error);
	sink = segs[0].ds_addr + (uint64_t)nseg;
	served++;
	bus_dmamap_sync(tag, ((struct slot *)arg)->map, BUS_DMASYNC_PREWRITE);
}

SPECIALISED int
load_or_defer(struct slot *slot)
{
	return (bus_dmamap_load(tag, slot->map, slot->buffer->m_data, MCLBYTES, waiter_loaded, slot,
	    BUS_DMA_WAITOK));
}

/* The oldest transfer ends, the first waiter's callback runs, and the idle map joins the queue. */
APART void
serve_waiters(size_t count)
{
	served = 0;
	for (size_t oldest = 0; oldest < count; oldest++) {
		struct slot *slot = &slots[oldest % WAITERS];

		bus_dmamap_sync(tag, slot->map, BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(tag, slot->map);
		if (callbacks_ready) {
			callbacks_ready = 0;
			busdma_run_deferred(tag);
		}
		require(load_or_defer(slot) == EINPROGRESS ? 0 : EINVAL);
	}
	require(served == count ? 0 : EINVAL);
}

static cycles_t *
queue_waiters(bus_dma_template_t *t)
{
	static atomic_bool locked;

	BUS_DMA_TEMPLATE_FILL(t, BD_LOCKFUNC(driver_lock), BD_LOCKFUNCARG(&locked));
	create_tag(t, WAITERS);
	for (size_t index = 0; index < WAITERS; index++) {
		slots[index].buffer = new_mbuf(ram_take(MCLBYTES), MCLBYTES);
		int error = load_or_defer(&slots[index]);
		require(error == EINPROGRESS ? 0 : error);
	}
	return (serve_waiters);
}

APART void
create_and_destroy(size_t count)
{
	for (bus_dmamap_t map = NULL; count != 0; count--) {
		require(bus_dmamap_create(tag, 0, &map));
		require(bus_dmamap_destroy(tag, map));
	}
}

static cycles_t *
crowd_with_maps(const bus_dma_template_t *t)
{
	bus_dmamap_t map = NULL;

	create_tag(t, 0);
	for (int index = 0; index < 512; index++)
		require(bus_dmamap_create(tag, 0, &map));
	return (create_and_destroy);
}

static bus_dma_template_t tag_template;

APART void
create_and_destroy_tags(size_t count)
{
	for (; count != 0; count--) {
		require(bus_dma_template_tag(&tag_template, &tag));
		require(bus_dma_tag_destroy(tag));
	}
}

APART void
allocate_and_free(size_t count)
{
	bus_dmamap_t map = NULL;
	uint64_t sum = 0;

	for (void *memory = NULL; count != 0; count--) {
		require(bus_dmamem_alloc(tag, &memory, BUS_DMA_NOWAIT | BUS_DMA_ZERO, &map));
		require(bus_dmamap_load(tag, map, memory, PAGE_SIZE, request_loaded, &sum, BUS_DMA_NOWAIT));
		bus_dmamap_unload(tag, map);
		bus_dmamem_free(tag, memory, map);
	}
	sink = sum;
}

enum limits { RX, NIC, TX, DISK, ONE_PAGE };
enum scene { DIRECT, BOUNCED, DEFAULT_POOL, CACHED, STARVED, MAPS, TAGS, MEMORY };

static const struct workload {
	const char *name;
	enum limits limits;
	enum scene scene;
	enum kind kind;
} workloads[] = {
	{ "R1", RX, DIRECT, RECEIVE },
	{ "R2", TX, DIRECT, TRANSMIT },
	{ "R3", NIC, BOUNCED, RECEIVE },
	{ "R3short", NIC, BOUNCED, RECEIVE_SHORT },
	{ "R4", TX, BOUNCED, TRANSMIT },
	{ "R5", DISK, DIRECT, WRITE },
	{ "R6", DISK, BOUNCED, WRITE },
	{ "R6default", DISK, DEFAULT_POOL, WRITE },
	{ "R6r", DISK, BOUNCED, READ },
	{ "R6rwhole", DISK, BOUNCED, READ_WHOLE },
	{ "R7rx", RX, CACHED, RECEIVE },
	{ "R7tx", TX, CACHED, TRANSMIT },
	{ "R9", NIC, STARVED, TRANSMIT },
	{ "R10map", TX, MAPS, TRANSMIT },
	{ "R10tag", NIC, TAGS, TRANSMIT },
	{ "R10mem", ONE_PAGE, MEMORY, TRANSMIT },
};

static cycles_t *
prepare(const struct workload *w)
{
	int bounces = w->scene == BOUNCED || w->scene == DEFAULT_POOL || w->scene == STARVED;
	size_t pool = w->scene == STARVED ? WAITERS_POOL : w->scene == DEFAULT_POOL ? 0 : POOL;
	bus_dma_template_t t;

	bus_dma_template_init(&t, boot(bounces ? ABOVE_4G : BELOW_4G, pool, w->scene == CACHED));
	if (w->scene != DIRECT && w->scene != CACHED)
		BUS_DMA_TEMPLATE_FILL(&t, BD_LOWADDR(BUS_SPACE_MAXADDR_32BIT));
	if (w->limits == NIC)
		BUS_DMA_TEMPLATE_FILL(&t, BD_ALIGNMENT(4), BD_BOUNDARY(1ULL << 32));
	if (w->limits == TX)
		BUS_DMA_TEMPLATE_FILL(&t, BD_MAXSIZE(65536), BD_NSEGMENTS(MOST_SEGMENTS));
	else if (w->limits == DISK)
		BUS_DMA_TEMPLATE_FILL(&t, BD_ALIGNMENT(4), BD_BOUNDARY(4096), BD_MAXSEGSIZE(4096),
		    BD_MAXSIZE(256 << 10), BD_NSEGMENTS(65), BD_FLAGS(BUS_DMA_KEEP_PG_OFFSET));
	else if (w->limits == ONE_PAGE)
		BUS_DMA_TEMPLATE_FILL(&t, BD_ALIGNMENT(4096), BD_MAXSIZE(4096), BD_NSEGMENTS(1));
	else
		BUS_DMA_TEMPLATE_FILL(&t, BD_MAXSIZE(MCLBYTES), BD_NSEGMENTS(1));
	switch (w->scene) {
	case STARVED:
		return (queue_waiters(&t));
	case MAPS:
		return (crowd_with_maps(&t));
	case TAGS:
		tag_template = t;
		return (create_and_destroy_tags);
	case MEMORY:
		create_tag(&t, 0);
		return (allocate_and_free);
	default:
		return (fill_ring(&t, w->kind));
	}
}

static double
nanoseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return ((double)now.tv_sec * 1e9 + (double)now.tv_nsec);
}

int
main(int argc, char **argv)
{
	for (size_t i = 0; argc == 3 && i < sizeof(workloads) / sizeof(workloads[0]); i++) {
		long count = atol(argv[2]);

		if (strcmp(argv[1], workloads[i].name) != 0 || count <= 0)
			continue;
		cycles_t *cycles = prepare(&workloads[i]);
		double began = nanoseconds();
		cycles((size_t)count);
		printf("%.1f\n", (nanoseconds() - began) / (double)count);
		return (0);
	}
	fprintf(stderr, "usage: rings WORKLOAD CYCLES\n");
	return (2);
}
