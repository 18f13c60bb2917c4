/* A bus that a kernel makes from a table, which has no checker. Its pages are 16 KiB. */
#include <busdma/port.h>

#include "rig.h"

#define BIG_PAGE 16384
#define PAGES 8
#define OFFSET 0x40000000
#define HIGH ((uint64_t)1 << 33)

/* Pages 0 to 3 lie in low memory, as do 4 and 5, which are the pool. 6 and 7 lie high. */
static char *ram;
static bus_dma_tag_t root, tag;
static bus_dmamap_t map;
static struct result result;
static struct {
	enum busdma_cache_op op;
	uint64_t physical;
	size_t len;
} maintained[8];
static int maintenances, translations, announcements;

static struct busdma_run
translate(void *context, const void *address, size_t len)
{
	size_t offset = (size_t)((const char *)address - ram);

	(void)context, (void)len;
	translations++;
	return ((struct busdma_run){ offset + (offset >= 6 * BIG_PAGE ? HIGH : 0),
	    BIG_PAGE - offset % BIG_PAGE });
}

static int
allocate(void *context, const struct busdma_request *request, struct busdma_region *region)
{
	(void)context;
	region->pointer = ram + 4 * BIG_PAGE;
	region->physical = 4 * BIG_PAGE;
	return (request->size <= 2 * BIG_PAGE ? 0 : ENOMEM);
}

static void
release(void *context, const struct busdma_region *region, size_t size)
{
	(void)context, (void)region, (void)size;
}

static uintptr_t
lock(void *context)
{
	(void)context;
	return (0);
}

static void
unlock(void *context, uintptr_t saved)
{
	(void)context, (void)saved;
}

static void
maintain(void *context, enum busdma_cache_op op, uint64_t physical, size_t len)
{
	(void)context;
	int index = maintenances++ % 8;

	maintained[index].op = op;
	maintained[index].physical = physical;
	maintained[index].len = len;
}

static void
announce(void *context)
{
	(void)context;
	announcements++;
}

static void
no_lock(void *arg, bus_dma_lock_op_t op)
{
	(void)arg, (void)op;
}

static void
set_up(bool cached)
{
	const struct busdma_platform platform = { .size = sizeof(platform), .page_size = BIG_PAGE,
		.cache_line = 64, .bus_offset = OFFSET, .bounce_pages = 2, .translate = translate,
		.allocate = allocate, .free = release, .lock = lock, .unlock = unlock,
		.maintain = cached ? maintain : NULL, .deferred_ready = announce };

	ram = aligned_alloc(BIG_PAGE, PAGES * BIG_PAGE);
	memset(ram, 'O', PAGES * BIG_PAGE);
	OK(busdma_bus_create(&platform, &root));
	OK(bus_dma_tag_create(root, 4, 0, BUS_SPACE_MAXADDR_32BIT, BUS_SPACE_MAXADDR, NULL, NULL,
	    2048, 2, 2048, 0, no_lock, NULL, &tag));
	OK(bus_dmamap_create(tag, 0, &map));
}

/* Receives 100 bytes at that offset, and returns the offset at which the device wrote them. */
static size_t
receive(size_t offset)
{
	OK(LOAD(tag, map, ram + offset, 100, &result, BUS_DMA_NOWAIT));
	EQUAL(result.nseg, 1);
	size_t seen = result.segs[0].ds_addr - OFFSET;
	CHECK(seen < 6 * BIG_PAGE);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	memset(ram + seen, 'N', 60);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	bus_dmamap_unload(tag, map);
	CHECK(ram[offset + 59] == 'N' && ram[offset + 60] == 'O');
	memset(ram + offset, 'O', 60);
	return (seen);
}

TEST(a_map_whose_loads_have_stayed_in_place_still_bounces_one_that_cannot)
{
	set_up(false);
	for (int round = 0; round < 2; round++) {
		EQUAL(receive(64), 64);
		EQUAL(receive(BIG_PAGE - 48), BIG_PAGE - 48);
		EQUAL(receive(6 * BIG_PAGE) / (2 * BIG_PAGE), 2);
		EQUAL(receive(128), 128);
		EQUAL(receive(130) / (2 * BIG_PAGE), 2);
	}
}

TEST(such_a_map_still_refuses_what_it_must)
{
	set_up(false);
	EQUAL(receive(0), 0);
	EQUAL(LOAD(tag, map, ram, 2049, &result, 0), EINVAL);
	EQUAL(LOAD(tag, map, NULL, 100, &result, 0), EINVAL);
	EQUAL(LOAD(NULL, map, ram, 100, &result, 0), EINVAL);
	OK(LOAD(tag, map, ram, 0, &result, 0));
	EQUAL(result.nseg, 0);
	bus_dmamap_unload(tag, map);
	EQUAL(receive(0), 0);
	OK(LOAD(tag, map, ram, 100, &result, 0));
	EQUAL(LOAD(tag, map, ram, 100, &result, 0), EINVAL);
	EQUAL(bus_dmamap_destroy(tag, map), EBUSY);
}

TEST(a_ranged_sync_copies_only_its_bytes_and_a_filling_one_none)
{
	set_up(false);
	char *buffer = ram + 6 * BIG_PAGE;
	OK(LOAD(tag, map, buffer, 100, &result, 0));
	char *bounced = memset(ram + (result.segs[0].ds_addr - OFFSET), 'N', 128);

	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_FILL);
	bus_dmamap_sync_range(tag, map, 10, 20, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	bus_dmamap_sync_range(tag, map, 90, SIZE_MAX, BUS_DMASYNC_POSTREAD);
	bus_dmamap_sync_range(tag, map, 120, 4, BUS_DMASYNC_POSTREAD);
	for (int at = 0; at < 128; at++)
		EQUAL(buffer[at], (at >= 10 && at < 30) || (at >= 90 && at < 100) ? 'N' : 'O');
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE | BUS_DMASYNC_FILL);
	OK(memcmp(bounced, buffer, 100));
}

/* Loads maps until the pool is full, and returns the first of them. */
static bus_dmamap_t
fill_the_pool(void)
{
	static bus_dmamap_t holders[2 * BIG_PAGE / 2048 + 1];

	for (bus_dmamap_t *next = holders;; next++) {
		CHECK(next < holders + sizeof(holders) / sizeof(*holders));
		OK(bus_dmamap_create(tag, 0, next));
		if (LOAD(tag, *next, ram + 7 * BIG_PAGE, 2048, &result, BUS_DMA_NOWAIT) == ENOMEM)
			return (holders[0]);
	}
}

TEST(a_load_that_waits_is_planned_once)
{
	set_up(false);
	bus_dmamap_t holder = fill_the_pool();
	char *buffer = memset(ram + 6 * BIG_PAGE, 'W', 2048);

	translations = 0;
	EQUAL(LOAD(tag, map, buffer, 2048, &result, 0), EINPROGRESS);
	EQUAL(translations, 1);
	bus_dmamap_unload(tag, holder);
	EQUAL(announcements, 1);
	busdma_run_deferred(tag);
	CHECK(result.calls == 1 && result.error == 0 && translations == 1);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	OK(memcmp(ram + (result.segs[0].ds_addr - OFFSET), buffer, 2048));
}

TEST(a_load_that_would_wait_on_the_root_tag_fails_and_leaves_the_map_unloaded)
{
	bus_dmamap_t own;

	set_up(true);
	OK(bus_dmamap_create(root, 0, &own));
	while (LOAD(root, new_map(root), ram + 4, 100, &result, BUS_DMA_NOWAIT) == 0)
		EQUAL(result.error, 0);
	EQUAL(LOAD(root, own, ram + 4, 100, &result, 0), ENOMEM);
	EQUAL(result.error, ENOMEM);
	OK(bus_dmamap_destroy(root, own));
}

static void
check_maintained(int index, enum busdma_cache_op op, uint64_t physical, size_t len)
{
	EQUAL(maintained[index].op, op);
	EQUAL(maintained[index].physical, physical);
	EQUAL(maintained[index].len, len);
}

TEST(behind_a_cache_each_sync_maintains_the_loaded_lines)
{
	set_up(true);
	struct mbuf second = { .m_data = ram + 2 * BIG_PAGE, .m_len = 100 };
	struct mbuf first = { .m_next = &second, .m_data = ram + 4, .m_len = 54, .m_pkthdr.len = 154 };

	for (int round = 0; round < 2; round++) {
		maintenances = 0;
		OK(LOAD(tag, map, ram + 64, 128, &result, 0));
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
		bus_dmamap_unload(tag, map);
		OK(bus_dmamap_load_mbuf_sg(tag, map, &first, result.segs, &result.nseg, 0));
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(tag, map);
		EQUAL(maintenances, 4);
		check_maintained(0, BUSDMA_INVALIDATE, 64, 128);
		check_maintained(1, BUSDMA_INVALIDATE, 64, 128);
		check_maintained(2, BUSDMA_CLEAN, 4, 54);
		check_maintained(3, BUSDMA_CLEAN, 2 * BIG_PAGE, 100);
	}
}
