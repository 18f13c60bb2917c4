/* Receiving as network drivers do: into mbufs, with nothing copied in, and with syncs of a part. */
#include "rig.h"

static bus_dma_tag_t tag;
static bus_dmamap_t map;
static struct result result;
static char *cluster, packet[2048];

static void
set_up(void)
{
	tag = TAG(BD_MAXSIZE(2048));
	map = new_map(tag);
	cluster = memset(pages(1), 'O', PAGE);
	memset(packet, 'N', sizeof(packet));
}

static size_t
count(char byte, size_t from, size_t to)
{
	size_t found = 0;

	while (from < to)
		found += cluster[from++] == byte;
	return (found);
}

static void
load_mbuf(int offset, int len)
{
	struct mbuf m = { .m_data = cluster + offset, .m_len = len, .m_flags = M_PKTHDR,
		.m_pkthdr.len = len };

	OK(bus_dmamap_load_mbuf_sg(tag, map, &m, result.segs, &result.nseg, BUS_DMA_NOWAIT));
}

TEST_ON("noncoherent", an_mbuf_stays_in_place_and_a_plain_buffer_that_shares_a_line_does_not)
{
	set_up();
	load_mbuf(2, 1514);
	CHECK(result.nseg == 1 && result.segs[0].ds_addr == busdma_sim_physical(DEVICE, cluster + 2));
	check_sent(tag, map, &result, cluster + 2, 1514);
	OK(LOAD(tag, map, cluster + 2, 1514, &result, 0));
	CHECK(result.nseg == 1 && result.segs[0].ds_addr != busdma_sim_physical(DEVICE, cluster + 2));
}

TEST_ON("noncoherent", what_an_mbufs_edge_lines_held_survives_a_receive)
{
	set_up();
	load_mbuf(2, 2044);
	cluster[0] = cluster[2047] = 'E';
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	device_writes(&result, packet, 2044);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	CHECK(cluster[0] == 'E' && cluster[2047] == 'E');
	EQUAL(count('N', 0, PAGE), 2044);
}

TEST_EVERYWHERE(a_fill_and_a_sync_of_the_packets_length_receive_it)
{
	set_up();
	load_mbuf(0, 2048);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_FILL);
	device_writes(&result, packet, 60);
	bus_dmamap_sync_range(tag, map, 0, 60, BUS_DMASYNC_POSTREAD);
	bus_dmamap_unload(tag, map);
	EQUAL(count('N', 0, 60), 60);
	EQUAL(count('O', 60, PAGE), PAGE - 60);
}

TEST_ON("dma32", a_fill_copies_nothing_into_bounce_space)
{
	set_up();
	load_mbuf(0, 2048);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_FILL);
	device_writes(&result, packet, 60);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	EQUAL(count(0, 60, 2048), 2048 - 60);
}

TEST_EVERYWHERE(a_range_that_a_device_has_made_up_is_cut_down_to_the_load)
{
	set_up();
	load_mbuf(0, 1024);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	device_writes(&result, packet, 1024);
	bus_dmamap_sync_range(tag, map, 0, SIZE_MAX, BUS_DMASYNC_POSTREAD);
	FINDING("sync-past-end", __LINE__ - 1);
	EQUAL(count('N', 0, PAGE), 1024);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	bus_dmamap_sync_range(tag, map, SIZE_MAX, SIZE_MAX, BUS_DMASYNC_POSTREAD);
	FINDING("sync-past-end", __LINE__ - 1);
	bus_dmamap_sync_range(tag, map, 512, SIZE_MAX, BUS_DMASYNC_POSTREAD);
	FINDING("sync-past-end", __LINE__ - 1);
	EQUAL(count('O', 1024, PAGE), PAGE - 1024);
}

TEST_EVERYWHERE(a_prewrite_of_a_range_publishes_a_later_change)
{
	set_up();
	OK(LOAD(tag, map, cluster, 2048, &result, 0));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTWRITE);
	memset(cluster + 256, 'C', 128);
	bus_dmamap_sync_range(tag, map, 256, 128, BUS_DMASYNC_PREWRITE);
	OK(busdma_sim_read(DEVICE, result.segs[0].ds_addr + 256, packet, 128));
	OK(memcmp(packet, cluster + 256, 128));
}
