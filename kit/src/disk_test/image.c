/* The disk's file, which the test reads without the driver. */
#include "test.h"

#include <unistd.h>

uint8_t busdma_disk_copy[DISK_SIZE];
static uint8_t piece[LANE_SIZE];
static char path[PATH_MAX];
static int file;

const char *
busdma_disk_image_create(void)
{
	const char *folder = getenv("TMPDIR");

	for (size_t at = 0; at < DISK_SIZE; at += sizeof(uint32_t))
		le32enc(busdma_disk_copy + at, arc4random());
	snprintf(path, sizeof(path), "%s/busdma-disk-XXXXXX", folder == NULL || *folder == '\0' ? "/tmp" : folder);
	errno = ENOSPC;
	if ((file = mkstemp(path)) >= 0 && write(file, busdma_disk_copy, DISK_SIZE) == DISK_SIZE)
		return (path);
	fprintf(stderr, "cannot write %s: %s\n", path, strerror(errno));
	if (file >= 0)
		unlink(path);
	return (NULL);
}

void
busdma_disk_image_unlink(void)
{
	unlink(path);
}

static void
read_piece(off_t offset, size_t len)
{
	if (pread(file, piece, len, offset) != (ssize_t)len)
		panic("cannot read the disk's file: %s", strerror(errno));
}

bool
busdma_disk_image_matches(void)
{
	for (off_t offset = 0; offset < DISK_SIZE; offset += LANE_SIZE) {
		size_t same = 0;

		read_piece(offset, LANE_SIZE);
		if (memcmp(piece, busdma_disk_copy + offset, LANE_SIZE) == 0)
			continue;
		while (piece[same] == busdma_disk_copy[offset + (off_t)same])
			same++;
		fprintf(stderr, "the disk's file differs from what was written, at byte %jd\n", (intmax_t)offset + (intmax_t)same);
		return (false);
	}
	return (true);
}

void
busdma_disk_image_excuse(off_t offset, const uint8_t *written, size_t len)
{
	read_piece(offset, len);
	for (size_t i = 0; i < len; i++) {
		if (piece[i] == written[i])
			busdma_disk_copy[offset + (off_t)i] = written[i];
	}
}
