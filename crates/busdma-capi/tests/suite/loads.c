/* Maps, plain loads and syncs. */
#include "rig.h"

static bus_dma_tag_t tag;
static bus_dmamap_t map;
static struct result result;

static void
use(bus_dma_tag_t new)
{
	tag = new;
	map = new_map(tag);
}

TEST_EVERYWHERE(the_callback_has_run_once_when_a_load_returns_zero)
{
	char *buf = pages(4) + 123;

	use(TAG(BD_FLAGS(0)));
	for (int flags = 0; flags <= BUS_DMA_NOCACHE; flags += BUS_DMA_NOCACHE) {
		OK(LOAD(tag, map, buf, 3 * PAGE, &result, flags));
		EQUAL(result.calls, 1);
		check_sent(tag, map, &result, buf, 3 * PAGE);
	}
}

TEST_EVERYWHERE(the_cpu_sees_a_write_after_postread_and_a_short_one_spares_the_rest)
{
	char *buf = pages(2), *before = pages(2);

	use(TAG(LOW32));
	OK(LOAD(tag, map, buf + 9, 5000, &result, 0));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	device_writes(&result, "received", 8);
	/* These share cache lines with the buffer. */
	buf[8] = before[8] = 'a';
	buf[5009] = before[5009] = 'z';
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	memcpy(before + 9, "received", 8);
	OK(memcmp(buf, before, 2 * PAGE));
}

TEST_EVERYWHERE(one_mapping_serves_many_transfers_in_both_directions)
{
	char *buf = pages(1), seen;

	use(TAG(BD_FLAGS(0)));
	OK(LOAD(tag, map, buf, PAGE, &result, 0));
	for (char round = 1; round < 4; round++) {
		buf[0] = round;
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
		device_reads(&result, &seen, 1);
		seen *= 10;
		device_writes(&result, &seen, 1);
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
		EQUAL(buf[0], round * 10);
	}
}

TEST_ON("dma32,bounce-pages=1", the_device_never_sees_an_earlier_loads_bytes)
{
	char *secret = memset(pages(1), 'S', PAGE), seen[64];

	use(TAG(BD_FLAGS(0)));
	OK(LOAD(tag, map, secret, PAGE, &result, 0));
	check_sent(tag, map, &result, secret, PAGE);
	OK(LOAD(tag, map, memset(pages(1), 0, PAGE), PAGE, &result, 0));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	device_reads(&result, seen, sizeof(seen));
	CHECK(memchr(seen, 'S', sizeof(seen)) == NULL);
}

TEST_ON("dma32,bounce-pages=4", only_the_callback_hears_of_too_many_segments_and_nothing_is_held)
{
	char *buf = pages(4);

	use(TAG(BD_NSEGMENTS(2), BD_MAXSEGSIZE(PAGE)));
	for (int i = 0; i < 5; i++) {
		OK(LOAD(tag, map, buf, 3 * PAGE, &result, BUS_DMA_NOWAIT));
		CHECK(result.calls == 1 && result.error == EFBIG && result.nseg == 0);
	}
	OK(LOAD(tag, map, buf, 2 * PAGE, &result, BUS_DMA_NOWAIT));
	check_sent(tag, map, &result, buf, 2 * PAGE);
}

TEST(a_load_over_maxsize_is_invalid_for_caller_and_callback)
{
	use(TAG(BD_MAXSIZE(100)));
	EQUAL(LOAD(tag, map, pages(1), 101, &result, 0), EINVAL);
	CHECK(result.calls == 1 && result.error == EINVAL);
	OK(LOAD(tag, map, pages(1), 100, &result, 0));
}

TEST(null_arguments_are_invalid_or_ignored)
{
	bus_dmamap_t other;
	char *buf = pages(1);

	use(TAG(BD_FLAGS(0)));
	EQUAL(bus_dmamap_create(NULL, 0, &other), EINVAL);
	EQUAL(bus_dmamap_create(tag, 0, NULL), EINVAL);
	EQUAL(bus_dmamap_destroy(NULL, map), EINVAL);
	EQUAL(bus_dmamap_destroy(tag, NULL), EINVAL);
	EQUAL(LOAD(NULL, map, buf, 1, &result, 0), EINVAL);
	EQUAL(result.error, EINVAL);
	EQUAL(LOAD(tag, NULL, buf, 1, &result, 0), EINVAL);
	EQUAL(result.error, EINVAL);
	EQUAL(LOAD(tag, map, NULL, 1, &result, 0), EINVAL);
	EQUAL(result.error, EINVAL);
	EQUAL(bus_dmamap_load(tag, map, buf, 1, NULL, NULL, 0), EINVAL);
	bus_dmamap_sync(NULL, NULL, BUS_DMASYNC_PREREAD);
	bus_dmamap_unload(NULL, NULL);
	bus_dmamem_free(NULL, NULL, NULL);
	EQUAL(busdma_sim_read(NULL, 0, buf, 1), EINVAL);
	EQUAL(busdma_sim_write(DEVICE, 0, NULL, 1), EINVAL);
	CHECK(bus_get_dma_tag(NULL) == NULL);
	OK(LOAD(tag, map, buf, 1, &result, 0));
}

TEST_EVERYWHERE(an_empty_load_has_no_segments)
{
	use(TAG(BD_FLAGS(0)));
	OK(LOAD(tag, map, pages(1), 0, &result, 0));
	CHECK(result.calls == 1 && result.nseg == 0 && result.error == 0);
}

TEST(a_loaded_map_is_busy_and_unloading_twice_does_nothing)
{
	tag = TAG(BD_FLAGS(0));
	OK(bus_dmamap_create(tag, 0, &map));
	OK(LOAD(tag, map, pages(1), 1, &result, 0));
	EQUAL(bus_dmamap_destroy(tag, map), EBUSY);
	bus_dmamap_unload(tag, map);
	bus_dmamap_unload(tag, map);
	OK(bus_dmamap_destroy(tag, map));
}

TEST_ON("iommu", nowrite_lets_the_device_only_read)
{
	char *buf = pages(1), seen;

	use(TAG(BD_FLAGS(0)));
	int line = __LINE__ + 1;
	OK(LOAD(tag, map, buf + 1, 1, &result, BUS_DMA_NOWRITE));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	device_reads(&result, &seen, 1);
	EQUAL(seen, buf[1]);
	EQUAL(busdma_sim_write(DEVICE, result.segs[0].ds_addr, "x", 1), EFAULT);
	FINDING("missing-preread", line);
}

TEST_ON("direct,fail-nth=2", a_map_that_cannot_be_allocated_is_enomem)
{
	EQUAL(bus_dmamap_create(TAG(BD_FLAGS(0)), 0, &map), ENOMEM);
	CHECK(map == NULL);
}

TEST_ON("dma32,bounce-pages=2", a_load_that_the_pool_can_never_hold_fails_at_once)
{
	use(TAG(BD_FLAGS(0)));
	EQUAL(LOAD(tag, map, pages(3), 3 * PAGE, &result, BUS_DMA_WAITOK), ENOMEM);
	EQUAL(result.error, ENOMEM);
}

TEST_EVERYWHERE(a_callback_can_change_its_segments)
{
	char *buf = pages(3);

	use(TAG(BD_MAXSIZE(2 * PAGE)));
	OK(bus_dmamap_load(tag, map, buf, 2 * PAGE, record_and_scribble, &result, 0));
	check_sent(tag, map, &result, buf, 2 * PAGE);
	EQUAL(bus_dmamap_load(tag, map, buf, 3 * PAGE, record_and_scribble, &result, 0), EINVAL);
}
