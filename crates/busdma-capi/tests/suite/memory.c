/* bus_dmamem_alloc() and bus_dmamem_free(). */
#include "rig.h"

static bus_dmamap_t map;
static void *memory;
static struct result result;

TEST_EVERYWHERE(memory_is_one_segment_that_meets_every_limit)
{
	static const int flags[] = { BUS_DMA_WAITOK, BUS_DMA_NOWAIT, BUS_DMA_COHERENT, BUS_DMA_NOCACHE };
	bus_dma_tag_t tag = TAG(LOW32, BD_ALIGNMENT(8192), BD_BOUNDARY(32768), BD_MAXSIZE(20000),
	    BD_NSEGMENTS(1));

	for (size_t i = 0; i < sizeof(flags) / sizeof(flags[0]); i++) {
		OK(bus_dmamem_alloc(tag, &memory, flags[i], &map));
		OK(LOAD(tag, map, memory, 20000, &result, 0));
		bus_addr_t first = result.segs[0].ds_addr, last = first + 19999;
		CHECK(result.nseg == 1 && first % 8192 == 0 && first / 32768 == last / 32768);
		CHECK(last <= BUS_SPACE_MAXADDR_32BIT);
		check_sent(tag, map, &result, memcpy(memory, pages(5), 20000), 20000);
		bus_dmamem_free(tag, memory, map);
	}
}

TEST_ON("noncoherent,bounce-pages=0", memory_never_bounces_even_in_part)
{
	bus_dma_tag_t tag = TAG(LOW32, BD_MAXSIZE(1001));

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	OK(LOAD(tag, map, (char *)memory + 3, 990, &result, 0));
	EQUAL(result.segs[0].ds_addr, busdma_sim_physical(DEVICE, memory) + 3);
	/* Freeing ends the mapping too. */
	bus_dmamem_free(tag, memory, map);
}

TEST(contiguous_bytes_take_the_fewest_segments)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(32766), BD_NSEGMENTS(2), BD_MAXSEGSIZE(16383));

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	OK(LOAD(tag, map, memory, 32766, &result, 0));
	CHECK(result.nseg == 2 && result.segs[0].ds_len == 16383 && result.segs[1].ds_len == 16383);
	bus_dmamem_free(tag, memory, map);
}

TEST_ON("noncoherent", coherent_memory_is_shared_without_syncs)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(64));

	OK(bus_dmamem_alloc(tag, &memory, BUS_DMA_COHERENT, &map));
	OK(LOAD(tag, map, memory, 64, &result, 0));
	device_writes(&result, "done", 5);
	SAME_TEXT(memory, "done");
	bus_dmamem_free(tag, memory, map);
}

TEST(memory_that_cannot_be_had_is_enomem_and_bad_arguments_are_invalid)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(64));

	EQUAL(bus_dmamem_alloc(TAG(BD_MAXSIZE(1 << 25), BD_LOWADDR(BUS_SPACE_MAXADDR_24BIT)), &memory,
	    BUS_DMA_NOWAIT, &map), ENOMEM);
	CHECK(memory == NULL && map == NULL);
	EQUAL(bus_dmamem_alloc(NULL, &memory, 0, &map), EINVAL);
	EQUAL(bus_dmamem_alloc(tag, NULL, 0, &map), EINVAL);
	EQUAL(bus_dmamem_alloc(tag, &memory, 0, NULL), EINVAL);
	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	EQUAL(bus_dmamap_destroy(tag, map), EINVAL);
	bus_dmamem_free(tag, memory, map);
}

TEST_PANICS("is not the memory that came with this map", freeing_other_memory_panics)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(64));

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	bus_dmamem_free(tag, pages(1), map);
}

/* Older drivers do this, because on x86 such memory comes with a NULL map. */
TEST_EVERYWHERE(the_map_of_freed_memory_can_be_unloaded_and_destroyed)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(64));

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	OK(LOAD(tag, map, memory, 64, &result, 0));
	bus_dmamem_free(tag, memory, map);
	bus_dmamap_unload(tag, map);
	OK(bus_dmamap_destroy(tag, map));
}

TEST(the_map_of_freed_memory_cannot_be_loaded)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(64));

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	bus_dmamem_free(tag, memory, map);
	EQUAL(LOAD(tag, map, pages(1), 64, &result, 0), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);
}

TEST_EVERYWHERE(memory_has_its_tags_own_size_and_loads_whole_though_the_parent_allows_less)
{
	bus_dma_tag_t tag = TAG(BD_PARENT(TAG(BD_MAXSIZE(PAGE))), BD_MAXSIZE(3 * PAGE));
	char *expected = pages(3);

	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	char *last = (char *)memcpy(memory, expected, 3 * PAGE) + 2 * PAGE;
	OK(LOAD(tag, map, memory, 3 * PAGE, &result, 0));
	check_sent(tag, map, &result, expected, 3 * PAGE);
	EQUAL(LOAD(tag, map, expected, PAGE + 1, &result, 0), EINVAL);
	OK(LOAD(tag, map, last, PAGE, &result, 0));
	check_sent(tag, map, &result, expected + 2 * PAGE, PAGE);
	bus_dmamem_free(tag, memory, map);
}
