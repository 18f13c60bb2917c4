/* mbuf(9): measuring, trimming, copying and reshaping chains. */
#include <sys/mbuf.h>

u_int
m_length(struct mbuf *m, struct mbuf **last)
{
	u_int len = 0;

	for (; m != NULL; m = m->m_next) {
		len += (u_int)m->m_len;
		if (last != NULL)
			*last = m;
	}
	return (len);
}

u_int
m_fixhdr(struct mbuf *m)
{
	m->m_pkthdr.len = (int)m_length(m, NULL);
	return ((u_int)m->m_pkthdr.len);
}

static void
trim_front(struct mbuf *m, int len)
{
	m->m_data += len;
	m->m_len -= len;
}

/* Frees the mbufs that have none of the first `keep` bytes, but for the first. */
static void
shorten(struct mbuf *m, int keep)
{
	if ((m->m_flags & M_PKTHDR) != 0)
		m->m_pkthdr.len = keep;
	for (; m->m_len < keep; m = m->m_next)
		keep -= m->m_len;
	m->m_len = keep;
	m_freem(m->m_next);
	m->m_next = NULL;
}

void
m_adj(struct mbuf *first, int len)
{
	struct mbuf *last = NULL;
	int whole = (int)m_length(first, &last), cut = imin(abs(len), whole);

	if (last == NULL)
		return;
	if (-len > last->m_len) {
		shorten(first, whole - cut);
		return;
	}
	if ((first->m_flags & M_PKTHDR) != 0)
		first->m_pkthdr.len -= cut;
	/* An mbuf that is only emptied stays in the chain, and keeps its m_data. */
	if (len < 0) {
		last->m_len -= cut;
		return;
	}
	for (struct mbuf *m = first; cut > 0; m = m->m_next) {
		int part = imin(cut, m->m_len);

		m->m_data += part < m->m_len ? part : 0;
		m->m_len -= part;
		cut -= part;
	}
}

void
m_align(struct mbuf *m, int len)
{
	m->m_data = M_START(m) + rounddown2(M_SIZE(m) - len, sizeof(long));
}

static int
visit_pieces(const char *caller, const struct mbuf *m, int offset, int len,
    int (*visit)(void *arg, void *bytes, u_int len), void *arg)
{
	int result = 0;

	for (; len > 0 && result == 0; m = m->m_next) {
		KASSERT(m != NULL && offset >= 0, ("%s() is asked for bytes outside the chain", caller));
		int skip = imin(offset, m->m_len), count = imin(m->m_len - skip, len);

		if (count != 0)
			result = visit(arg, m->m_data + skip, (u_int)count);
		offset -= skip;
		len -= count;
	}
	return (result);
}

int
m_apply(struct mbuf *m, int offset, int len, int (*visit)(void *arg, void *bytes, u_int len), void *arg)
{
	return (visit_pieces(__func__, m, offset, len, visit, arg));
}

static int
copy_piece(void *arg, void *bytes, u_int len)
{
	caddr_t *to = arg;

	memcpy(*to, bytes, len);
	*to += len;
	return (0);
}

void
m_copydata(const struct mbuf *m, int offset, int len, caddr_t to)
{
	visit_pieces(__func__, m, offset, len, copy_piece, &to);
}

struct mbuf *
m_getptr(struct mbuf *m, int offset, int *place)
{
	for (; m != NULL && offset >= 0; offset -= m->m_len, m = m->m_next) {
		if (offset < m->m_len || (offset == m->m_len && m->m_next == NULL)) {
			*place = offset;
			return (m);
		}
	}
	return (NULL);
}

/* A header has no tags to allocate, so this always succeeds. */
int
m_dup_pkthdr(struct mbuf *to, const struct mbuf *from, int how __unused)
{
	to->m_flags = (to->m_flags & ~M_COPYFLAGS) | (from->m_flags & M_COPYFLAGS);
	if ((to->m_flags & M_EXT) == 0)
		to->m_data = to->m_dat;
	to->m_pkthdr = from->m_pkthdr;
	return (1);
}

void
m_move_pkthdr(struct mbuf *to, struct mbuf *from)
{
	m_dup_pkthdr(to, from, M_NOWAIT);
	from->m_flags &= ~M_PKTHDR;
}

/* Moves bytes from the front of the next mbuf to the end of this one, which has room. */
static void
pull_from_next(struct mbuf *m, int count)
{
	memcpy(m->m_data + m->m_len, m->m_next->m_data, (size_t)count);
	m->m_len += count;
	trim_front(m->m_next, count);
	if (m->m_next->m_len == 0)
		m->m_next = m_free(m->m_next);
}

static bool
next_fits(const struct mbuf *m)
{
	return (m->m_next != NULL && m->m_next->m_len <= M_TRAILINGSPACE(m));
}

void
m_cat(struct mbuf *m, struct mbuf *tail)
{
	m_length(m, &m);
	m->m_next = tail;
	while (next_fits(m))
		pull_from_next(m, m->m_next->m_len);
}

void
m_catpkt(struct mbuf *m, struct mbuf *tail)
{
	M_ASSERTPKTHDR(m);
	M_ASSERTPKTHDR(tail);
	m->m_pkthdr.len += tail->m_pkthdr.len;
	tail->m_flags &= ~M_PKTHDR;
	m_cat(m, tail);
}

/* An mbuf with room for `len` bytes, or for a cluster's worth if that is less. */
static struct mbuf *
get_room(int len, int how, const char *site)
{
	return (busdma_kit_m_get(how, MT_DATA, 0, len > MLEN ? MCLBYTES : 0, site));
}

int
busdma_kit_m_append(struct mbuf *first, int len, c_caddr_t from, const char *site)
{
	struct mbuf *m = first;

	for (m_length(first, &m); len > 0; m = m->m_next) {
		int count = imin(len, M_TRAILINGSPACE(m));

		memcpy(m->m_data + m->m_len, from, (size_t)count);
		m->m_len += count;
		if ((first->m_flags & M_PKTHDR) != 0)
			first->m_pkthdr.len += count;
		from += count;
		len -= count;
		if (len > 0 && (m->m_next = get_room(len, M_NOWAIT, site)) == NULL)
			return (0);
	}
	return (1);
}

static void
write_bytes(struct mbuf *first, int offset, int len, c_caddr_t from, const char *site)
{
	static const char zeros[MLEN];

	for (struct mbuf *m = first; m != NULL; m = m->m_next) {
		int skip = imin(offset, m->m_len), count = imin(m->m_len - skip, len);

		memcpy(m->m_data + skip, from, (size_t)count);
		offset -= skip;
		from += count;
		len -= count;
	}
	for (; offset > 0; offset -= MLEN) {
		if (!busdma_kit_m_append(first, imin(offset, MLEN), zeros, site))
			return;
	}
	(void)busdma_kit_m_append(first, len, from, site);
}

void
busdma_kit_m_copyback(struct mbuf *first, int offset, int len, c_caddr_t from, const char *site)
{
	KASSERT(offset >= 0 && len >= 0, ("%s: m_copyback() is given a negative number", site));
	if (first == NULL)
		return;
	/* The header's length need not be the chain's: a driver may have set either beforehand. */
	int stated = first->m_pkthdr.len;
	write_bytes(first, offset, len, from, site);
	if ((first->m_flags & M_PKTHDR) != 0)
		first->m_pkthdr.len = imax(stated, imin(offset + len, (int)m_length(first, NULL)));
}

/* A chain of `len` unset bytes, after `offset` unused ones. It is the shortest with no cluster above `largest`. */
static struct mbuf *
get_chain(int offset, int len, int largest, int how, const char *site)
{
	struct mbuf *first = NULL, **link = &first;

	do {
		struct mbuf *m = *link = offset + len > MCLBYTES ? busdma_kit_m_get(how, MT_DATA, 0, largest, site) :
		    get_room(offset + len, how, site);

		if (m == NULL) {
			m_freem(first);
			return (NULL);
		}
		m->m_data += offset;
		m->m_len = imin(len, M_TRAILINGSPACE(m));
		len -= m->m_len;
		offset = 0;
		link = &m->m_next;
	} while (len > 0);
	return (first);
}

struct mbuf *
busdma_kit_m_getm(struct mbuf *first, int len, int how, short type, int flags, const char *site)
{
	if (len == 0)
		return (first);
	struct mbuf *added = get_chain(0, len, MJUMPAGESIZE, how, site), *last = first;
	if (added == NULL)
		return (NULL);
	for (struct mbuf *m = added; m != NULL; m = m->m_next) {
		m->m_len = 0;
		m->m_type = type;
	}
	if (first == NULL) {
		added->m_flags |= flags & M_PKTHDR;
		return (added);
	}
	m_length(first, &last);
	last->m_next = added;
	return (first);
}

struct mbuf *
busdma_kit_m_devget(char *from, int len, int offset, struct ifnet *ifp,
    void (*copy)(char *from, caddr_t to, u_int len), const char *site)
{
	struct mbuf *first = len <= 0 || offset < 0 || offset > MHLEN ? NULL :
	    get_chain(offset, len, MCLBYTES, M_NOWAIT, site);

	if (first == NULL)
		return (NULL);
	first->m_flags |= M_PKTHDR;
	first->m_pkthdr = (struct pkthdr){ .rcvif = ifp, .len = len };
	for (struct mbuf *m = first; m != NULL; from += m->m_len, m = m->m_next) {
		if (copy != NULL)
			copy(from, m->m_data, (u_int)m->m_len);
		else
			memcpy(m->m_data, from, (size_t)m->m_len);
	}
	return (first);
}

struct mbuf *
busdma_kit_m_copym(const struct mbuf *original, int offset, int len, int how, const char *site)
{
	if (len == M_COPYALL)
		len = (int)m_length(__DECONST(struct mbuf *, original), NULL) - offset;
	KASSERT(offset >= 0 && len >= 0, ("%s: the bytes to copy lie outside the chain", site));
	struct mbuf *first = get_chain(0, len, MCLBYTES, how, site);
	if (first != NULL && offset == 0 && (original->m_flags & M_PKTHDR) != 0) {
		m_dup_pkthdr(first, original, how);
		first->m_pkthdr.len = len;
	}
	for (struct mbuf *m = first; m != NULL; offset += m->m_len, m = m->m_next)
		m_copydata(original, offset, m->m_len, m->m_data);
	return (first);
}

struct mbuf *
busdma_kit_m_dup(const struct mbuf *original, int how, const char *site)
{
	if (original == NULL)
		return (NULL);
	M_ASSERTPKTHDR(original);
	return (busdma_kit_m_copym(original, 0, M_COPYALL, how, site));
}

struct mbuf *
busdma_kit_m_split(struct mbuf *m, int len, int how, const char *site)
{
	bool is_packet = (m->m_flags & M_PKTHDR) != 0;
	int rest = (int)m_length(m, NULL) - len;

	/* As on FreeBSD, only a packet can have an empty tail. */
	if (rest < 0 || (rest == 0 && !is_packet))
		return (NULL);
	struct mbuf *tail = busdma_kit_m_copym(m, len, rest, how, site);
	if (tail == NULL)
		return (NULL);
	if (is_packet) {
		tail->m_flags = (tail->m_flags & ~M_COPYFLAGS) | M_PKTHDR;
		tail->m_pkthdr = (struct pkthdr){ .rcvif = m->m_pkthdr.rcvif, .len = rest };
	}
	shorten(m, len);
	return (tail);
}

struct mbuf *
busdma_kit_m_defrag(struct mbuf *m, int how, const char *site)
{
	if ((m->m_flags & M_PKTHDR) == 0)
		return (m);
	m_fixhdr(m);
	struct mbuf *copy = busdma_kit_m_dup(m, how, site);
	if (copy != NULL)
		busdma_kit_m_freem(m, site);
	return (copy);
}

/* The first mbuf stays the first, which callers rely on. */
struct mbuf *
busdma_kit_m_collapse(struct mbuf *first, int how, int most, const char *site)
{
	int count = 0;

	for (const struct mbuf *m = first; m != NULL; m = m->m_next)
		count++;
	for (struct mbuf *m = first; count > most && m->m_next != NULL;) {
		const struct mbuf *next = m->m_next;

		if (next_fits(m)) {
			pull_from_next(m, next->m_len);
			count--;
		} else if (next->m_next != NULL && next->m_len + next->m_next->m_len <= MCLBYTES) {
			/* An empty cluster goes in, for at least those two to be pulled into. */
			struct mbuf *cluster = get_room(MCLBYTES, how, site);

			if (cluster == NULL)
				return (NULL);
			cluster->m_next = m->m_next;
			m = m->m_next = cluster;
			count++;
		} else {
			m = m->m_next;
		}
	}
	return (count <= most ? first : NULL);
}

/* Puts an empty mbuf in front, which takes over the packet header. */
static struct mbuf *
add_first(struct mbuf *m, int how, const char *site)
{
	struct mbuf *first = get_room(0, how, site);

	if (first == NULL) {
		busdma_kit_m_freem(m, site);
		return (NULL);
	}
	if ((m->m_flags & M_PKTHDR) != 0)
		m_move_pkthdr(first, m);
	first->m_next = m;
	return (first);
}

/*
 * As on FreeBSD, the bytes move out of a cluster or a lone mbuf even if they lay together, so the result can be
 * written and earlier pointers are stale. The protocols' headers come along unasked.
 */
struct mbuf *
busdma_kit_m_pullup(struct mbuf *m, int len, const char *site)
{
	bool stays = (m->m_flags & M_EXT) == 0 && m->m_next != NULL && len < m->m_len + M_TRAILINGSPACE(m);

	if ((int)m_length(m, NULL) < len || len > MHLEN) {
		busdma_kit_m_freem(m, site);
		return (NULL);
	}
	if (!stays)
		m = add_first(m, M_NOWAIT, site);
	while (m != NULL && m->m_len < len)
		pull_from_next(m, imin(imax(len - m->m_len, max_protohdr), imin(M_TRAILINGSPACE(m), m->m_next->m_len)));
	return (m);
}

struct mbuf *
busdma_kit_m_prepend(struct mbuf *m, int len, int how, const char *site)
{
	if (M_LEADINGSPACE(m) >= len) {
		trim_front(m, -len);
	} else {
		KASSERT(len <= MHLEN, ("%s: %d bytes do not fit in an mbuf", site, len));
		if ((m = add_first(m, how, site)) == NULL)
			return (NULL);
		m_align(m, len);
		m->m_len = len;
	}
	if ((m->m_flags & M_PKTHDR) != 0)
		m->m_pkthdr.len += len;
	return (m);
}
