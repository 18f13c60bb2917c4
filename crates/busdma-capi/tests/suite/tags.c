/* Creating and destroying tags, and what their limits do. */
#include "rig.h"

#define ALL BUS_SPACE_MAXADDR

static int
create(bus_dma_tag_t parent, bus_size_t alignment, bus_addr_t boundary, int nsegments,
    bus_size_t maxsegsz, bus_dma_tag_t *tag)
{
	return (bus_dma_tag_create(parent, alignment, boundary, ALL, ALL, NULL, NULL, 4 * PAGE,
	    nsegments, maxsegsz, 0, NULL, NULL, tag));
}

/* Loads on a new map, which must work. */
static struct result *
loaded(bus_dma_tag_t tag, void *buf, size_t len)
{
	static struct result result;

	OK(LOAD(tag, new_map(tag), buf, len, &result, 0));
	OK(result.error);
	return (&result);
}

TEST(impossible_limits_are_invalid_and_leave_no_tag)
{
	bus_dma_tag_t tag = PARENT;

	EQUAL(create(PARENT, 3, 0, 1, PAGE, &tag), EINVAL);
	CHECK(tag == NULL);
	EQUAL(create(PARENT, 0, 0, 1, PAGE, &tag), EINVAL);
	EQUAL(create(PARENT, 1, 3000, 1, 1024, &tag), EINVAL);
	EQUAL(create(PARENT, 1, 0, 1, 0, &tag), EINVAL);
	EQUAL(create(PARENT, 1, 0, -2, PAGE, &tag), EINVAL);
	EQUAL(create(PARENT, 1, 0, 1, PAGE, NULL), EINVAL);
	EQUAL(bus_dma_template_tag(NULL, &tag), EINVAL);
	EQUAL(bus_dma_tag_destroy(NULL), EINVAL);
	EQUAL(bus_dma_tag_destroy(PARENT), EINVAL);
}

TEST_ON("isa", a_null_parent_stands_for_the_only_bus)
{
	CHECK(loaded(TAG(BD_PARENT(NULL)), pages(1), PAGE)->segs[0].ds_addr < 1 << 24);
}

TEST_EVERYWHERE(every_segment_starts_aligned_and_lengths_are_free)
{
	const struct result *result = loaded(TAG(BD_ALIGNMENT(512)), pages(3) + 7, 2 * PAGE + 1);
	size_t total = 0;

	for (int i = 0; i < result->nseg; i++) {
		EQUAL(result->segs[i].ds_addr % 512, 0);
		total += result->segs[i].ds_len;
	}
	EQUAL(total, 2 * PAGE + 1);
}

TEST(segments_split_at_a_boundary_that_is_below_maxsegsz)
{
	const struct result *result = loaded(TAG(BD_BOUNDARY(1024), BD_MAXSEGSIZE(PAGE)),
	    pages(1) + 1000, 1100);

	EQUAL(result->nseg, 3);
	EQUAL(result->segs[0].ds_len, 24);
	EQUAL(result->segs[1].ds_len, 1024);
	EQUAL(result->segs[2].ds_len, 52);
}

TEST_EVERYWHERE(small_segments_stay_in_reach_when_bounced)
{
	const struct result *result = loaded(TAG(LOW32, BD_BOUNDARY(512), BD_MAXSEGSIZE(300)),
	    pages(2) + 100, PAGE);

	for (int i = 0; i < result->nseg; i++) {
		bus_addr_t first = result->segs[i].ds_addr, last = first + result->segs[i].ds_len - 1;

		CHECK(last <= BUS_SPACE_MAXADDR_32BIT && last - first < 300 && first / 512 == last / 512);
	}
	CHECK(result->nseg >= PAGE / 300);
}

TEST(the_window_is_above_lowaddr_up_to_and_including_highaddr)
{
	char *buf = pages(1);
	bus_addr_t at = busdma_sim_physical(DEVICE, buf);

	EQUAL(loaded(TAG(BD_LOWADDR(at + PAGE - 1)), buf, PAGE)->segs[0].ds_addr, at);
	EQUAL(loaded(TAG(LOW32, BD_HIGHADDR(at - 1)), buf, 1)->segs[0].ds_addr, at);
	CHECK(loaded(TAG(LOW32, BD_HIGHADDR(at)), buf, 1)->segs[0].ds_addr != at);
	CHECK(loaded(TAG(BD_LOWADDR(at - 1)), buf, 1)->segs[0].ds_addr < at);
	CHECK(loaded(TAG(BD_LOWADDR(BUS_SPACE_MAXADDR_24BIT)), buf, PAGE)->segs[0].ds_addr < 1 << 24);
}

TEST(two_windows_in_a_chain_leave_the_gap_between_them_usable)
{
	char *buf = pages(1);
	bus_addr_t at = busdma_sim_physical(DEVICE, buf);
	bus_dma_tag_t below = TAG(LOW32, BD_HIGHADDR(at - 1));

	EQUAL(loaded(TAG(BD_PARENT(below), BD_LOWADDR(at + PAGE - 1)), buf, PAGE)->segs[0].ds_addr, at);
}

static int
refuse_all_but(void *arg, bus_addr_t address)
{
	return (address / PAGE != *(const bus_addr_t *)arg / PAGE);
}

TEST(a_filter_lets_pages_through_the_window_and_is_inherited)
{
	char *buf = pages(2);
	bus_addr_t allowed = busdma_sim_physical(DEVICE, buf + PAGE);
	bus_dma_tag_t parent;

	OK(bus_dma_tag_create(PARENT, 1, 0, BUS_SPACE_MAXADDR_32BIT, ALL, refuse_all_but, &allowed,
	    2 * PAGE, 2, PAGE, 0, NULL, NULL, &parent));
	const struct result *result = loaded(TAG(BD_PARENT(parent)), buf, 2 * PAGE);
	CHECK(result->segs[0].ds_addr <= BUS_SPACE_MAXADDR_32BIT);
	EQUAL(result->segs[1].ds_addr, allowed);
	OK(bus_dma_tag_destroy(parent));
}

TEST(a_child_inherits_every_limit_and_cannot_loosen_one)
{
	bus_dma_tag_t parent = TAG(LOW32, BD_ALIGNMENT(64), BD_MAXSIZE(2000), BD_NSEGMENTS(2),
	    BD_MAXSEGSIZE(512));
	bus_dma_tag_t child = TAG(BD_PARENT(parent));
	bus_dmamap_t map = new_map(child);
	char *buf = pages(1);
	struct result result;

	EQUAL(LOAD(child, map, buf, 2001, &result, 0), EINVAL);
	OK(LOAD(child, map, buf, 1025, &result, 0));
	EQUAL(result.error, EFBIG);
	OK(LOAD(child, map, buf + 1, 1024, &result, 0));
	EQUAL(result.nseg, 2);
	CHECK(result.segs[0].ds_addr % 64 == 0 && result.segs[0].ds_addr <= BUS_SPACE_MAXADDR_32BIT);
}

TEST(zero_sets_no_limit_in_a_parent)
{
	bus_dma_tag_t parent = TAG(BD_MAXSIZE(0), BD_NSEGMENTS(0));

	EQUAL(loaded(TAG(BD_PARENT(parent)), pages(3), 3 * PAGE)->nseg, 3);
}

TEST_EVERYWHERE(an_unrestricted_tag_with_a_huge_maxsize_works)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(BUS_SPACE_MAXSIZE), BD_NSEGMENTS(BUS_SPACE_UNRESTRICTED));
	bus_dmamap_t map = new_map(tag);
	char *buf = pages(40);
	struct result result;

	OK(LOAD(tag, map, buf, 40 * PAGE, &result, 0));
	check_sent(tag, map, &result, buf, 40 * PAGE);
}

TEST(a_tag_with_maps_or_memory_is_busy)
{
	bus_dma_tag_t tag;
	bus_dmamap_t map;
	void *memory;

	OK(create(PARENT, 1, 0, 1, 4 * PAGE, &tag));
	OK(bus_dmamap_create(tag, BUS_DMA_COHERENT, &map));
	EQUAL(bus_dma_tag_destroy(tag), EBUSY);
	OK(bus_dmamap_destroy(tag, map));
	OK(bus_dmamem_alloc(tag, &memory, 0, &map));
	EQUAL(bus_dma_tag_destroy(tag), EBUSY);
	bus_dmamem_free(tag, memory, map);
	OK(bus_dma_tag_destroy(tag));
}

TEST(a_child_and_its_clone_outlive_their_parent)
{
	bus_dma_template_t t;
	bus_dma_tag_t parent;

	OK(create(PARENT, 1, 0, 8, 1000, &parent));
	bus_dma_tag_t child = TAG(BD_PARENT(parent));
	OK(bus_dma_tag_destroy(parent));
	EQUAL(loaded(child, pages(1), 2500)->nseg, 3);
	bus_dma_template_clone(&t, child);
	EQUAL(loaded(TAG(BD_PARENT(t.parent)), pages(1), 2500)->nseg, 3);
}

TEST(a_template_keeps_each_argument)
{
	struct mtx mutex;
	bus_dma_template_t t;

	bus_dma_template_clone(&t, TAG(BD_ALIGNMENT(2), BD_BOUNDARY(64), BD_LOWADDR(1 << 30),
	    BD_HIGHADDR(1U << 31), BD_MAXSIZE(50), BD_NSEGMENTS(6), BD_MAXSEGSIZE(7),
	    BD_FLAGS(BUS_DMA_COHERENT), BD_LOCKFUNC(busdma_lock_mutex), BD_LOCKFUNCARG(&mutex),
	    BD_NAME("ring")));
	CHECK(t.parent == PARENT && t.alignment == 2 && t.boundary == 64 && t.lowaddr == 1 << 30);
	CHECK(t.highaddr == 1U << 31 && t.maxsize == 50 && t.nsegments == 6 && t.maxsegsize == 7);
	CHECK(t.flags == BUS_DMA_COHERENT && t.lockfunc == busdma_lock_mutex && t.lockfuncarg == &mutex);
}

TEST_ON("dma32,bounce-pages=2", allocnow_fails_unless_one_load_fits_the_pool)
{
	bus_dma_tag_t tag;

	EQUAL(bus_dma_tag_create(PARENT, 1, 0, ALL, ALL, NULL, NULL, 8 * PAGE, 8, PAGE,
	    BUS_DMA_ALLOCNOW, NULL, NULL, &tag), ENOMEM);
	EQUAL(loaded(TAG(BD_MAXSIZE(PAGE), BD_FLAGS(BUS_DMA_ALLOCNOW)), pages(1), PAGE)->nseg, 1);
}

TEST_ON("dma32", a_bounced_buffer_keeps_its_page_offset_only_if_the_tag_says_so)
{
	char *buf = pages(1) + 0x234;

	EQUAL(loaded(TAG(BD_FLAGS(BUS_DMA_KEEP_PG_OFFSET)), buf, 100)->segs[0].ds_addr % PAGE, 0x234);
	EQUAL(loaded(TAG(BD_FLAGS(0)), buf, 100)->segs[0].ds_addr % PAGE, 0);
}

TEST_ON("noncoherent", a_coherent_tag_does_not_bounce_for_cache_lines)
{
	char *buf = pages(1) + 5;
	bus_addr_t at = busdma_sim_physical(DEVICE, buf);

	EQUAL(loaded(TAG(BD_FLAGS(BUS_DMA_COHERENT)), buf, 10)->segs[0].ds_addr, at);
	CHECK(loaded(TAG(BD_FLAGS(0)), buf, 10)->segs[0].ds_addr != at);
}

TEST_ON("direct,fail-nth=1", a_tag_that_cannot_be_allocated_is_enomem)
{
	bus_dma_tag_t tag;

	EQUAL(create(PARENT, 1, 0, 1, PAGE, &tag), ENOMEM);
}
