/* The buffers of ../rust/src/buffers.rs. Each function fills `list`, and returns how many it has made. */
#ifndef BENCH_BUFFERS_H
#define BENCH_BUFFERS_H

#include "machine.h"

#define MOST_BUFFERS 1021

static struct mbuf *
new_mbuf(char *data, size_t len)
{
	struct mbuf *m = zeroed(1, sizeof(*m));

	m->m_data = data;
	m->m_pkthdr.len = m->m_len = (int)len;
	return (m);
}

static size_t
back_to_back(void **list, size_t len)
{
	for (size_t i = 0; i < 317; i++)
		list[i] = new_mbuf(ram_take(len), len);
	return (317);
}

static size_t clusters(void **list) { return (back_to_back(list, MCLBYTES)); }
static size_t jumbos(void **list) { return (back_to_back(list, 9216)); }

static size_t
packets(void **list)
{
	static const size_t sizes[] = { 64, 576, 1500 };

	for (uint64_t dice = 2, i = 0; i < MOST_BUFFERS; i++) {
		size_t size = sizes[dice_below(&dice, 3)], count = 1 + dice_below(&dice, 5);
		struct mbuf *head = NULL, **link = &head;

		for (size_t index = 0, left = size; index < count; index++) {
			size_t len = index == 0 && count > 1 && left > 64 ? 54 : left / (count - index);
			int crosses = dice_below(&dice, 8) == 0;
			size_t offset = 2 * dice_below(&dice, 1024);

			left -= len;
			*link = new_mbuf(crosses ? ram_take(2 * PAGE_SIZE) + PAGE_SIZE - len / 2 :
			    ram_take(PAGE_SIZE) + offset, len);
			(*link)->m_pkthdr.len = (int)size;
			link = &(*link)->m_next;
		}
		list[i] = head;
	}
	return (MOST_BUFFERS);
}

/* Of these mbufs, only the data and the length are used. */
static size_t
whole_pages(void **list, size_t most_pages)
{
	for (uint64_t dice = 3, i = 0; i < 251; i++) {
		size_t len = (1 + dice_below(&dice, most_pages)) * PAGE_SIZE;

		list[i] = new_mbuf(ram_take(len), len);
	}
	return (251);
}

static size_t requests(void **list) { return (whole_pages(list, 64)); }
static size_t short_requests(void **list) { return (whole_pages(list, 16)); }

static size_t
tso_chains(void **list)
{
	for (uint64_t dice = 5, i = 0; i < 127; i++) {
		struct mbuf *m = list[i] = new_mbuf(ram_take(PAGE_SIZE) + 2048 * dice_below(&dice, 2), 66);

		m->m_pkthdr.len += 31 * 2048;
		for (int index = 0; index < 31; index++, m = m->m_next)
			m->m_next = new_mbuf(ram_take(PAGE_SIZE) + 2048 * dice_below(&dice, 2), 2048);
	}
	return (127);
}

static size_t
vectors(void **list)
{
	for (uint64_t dice = 6, i = 0; i < 251; i++) {
		struct uio *uio = list[i] = zeroed(1, sizeof(*uio));

		uio->uio_segflg = UIO_SYSSPACE;
		uio->uio_rw = UIO_WRITE;
		uio->uio_iov = zeroed(8, sizeof(struct iovec));
		while (uio->uio_iovcnt < 8) {
			struct iovec *piece = &uio->uio_iov[uio->uio_iovcnt++];

			piece->iov_len = 1 + 2 * dice_below(&dice, 1024);
			piece->iov_base = ram_take(2 * PAGE_SIZE) + dice_below(&dice, PAGE_SIZE);
			uio->uio_resid += (ptrdiff_t)piece->iov_len;
		}
	}
	return (251);
}

static size_t
bare_pages(void **list)
{
	for (size_t i = 0; i < 251; i++) {
		struct bio *bio = list[i] = zeroed(1, sizeof(*bio));

		bio->bio_flags = BIO_UNMAPPED;
		bio->bio_bcount = PAGE_SIZE;
		bio->bio_ma_n = 1;
		bio->bio_ma = zeroed(1, sizeof(vm_page_t));
		bio->bio_ma[0] = page_of(ram_take(PAGE_SIZE));
	}
	return (251);
}

#endif
