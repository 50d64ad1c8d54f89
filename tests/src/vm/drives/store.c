// SPDX-License-Identifier: MIT
/*
 * What the disks hold. It is kept in the memory of an ivshmem device, so it takes none of the guest's.
 *
 * Moving bytes is most of what an emulated CPU would do, so films are never moved: a large read of blocks that were
 * never written leaves its pages as they are.
 */

#include <linux/io.h>
#include <linux/pci.h>

#include "drives.h"

#define CHUNK (64u << 10)
#define LARGE (32u << 10)
/* A write that begins with this is dropped, so that a filesystem can be given films without their content. */
#define BLANK "a blank film"

/* What a drive's table says of a chunk. Any higher number is its place in the pool. */
enum { NEVER_WRITTEN, ZEROS, FIRST_STORED };

static char *pool;
static u64 pool_chunks;
static atomic64_t next_chunk = ATOMIC64_INIT(FIRST_STORED);

int store_start(void)
{
	struct pci_dev *device = pci_get_device(0x1af4, 0x1110, NULL);
	struct resource place = { .flags = IORESOURCE_MEM }, *memory;
	u32 low, high;

	if (!device || pci_enable_device(device))
		return -ENODEV;
	/* No field of the device is used, since one kernel is booted with a module that has another's headers. */
	pci_read_config_dword(device, PCI_BASE_ADDRESS_2, &low);
	pci_read_config_dword(device, PCI_BASE_ADDRESS_3, &high);
	place.start = place.end = (u64)high << 32 | (low & PCI_BASE_ADDRESS_MEM_MASK);
	memory = pci_find_resource(device, &place);
	if (!memory)
		return -ENODEV;
	pool_chunks = resource_size(memory) / CHUNK;
	pool = memremap(memory->start, resource_size(memory), MEMREMAP_WB);
	return pool ? 0 : -ENOMEM;
}

/* The first of so many chunks of zeros, or 0 if the pool is full. */
static u64 allocate(u64 count)
{
	u64 end = atomic64_add_return(count, &next_chunk);

	return end <= pool_chunks ? end - count : 0;
}

int store_add(struct drive *drive)
{
	u64 first = allocate(DIV_ROUND_UP(drive->bytes / CHUNK * sizeof(u32), CHUNK));

	drive->chunks = (u32 *)(pool + first * CHUNK);
	return first ? 0 : -ENOSPC;
}

void store_erase(struct drive *drive)
{
	memset(drive->chunks, 0, drive->bytes / CHUNK * sizeof(u32));
}

static bool was_never_written(struct drive *drive, u64 start, u64 length)
{
	for (u64 index = start / CHUNK; index <= (start + length - 1) / CHUNK; index++)
		if (drive->chunks[index] != NEVER_WRITTEN)
			return false;
	return true;
}

static bool copy(struct drive *drive, u64 at, char *data, u32 length, bool is_write)
{
	u32 *chunk = &drive->chunks[at / CHUNK];

	if (is_write && *chunk < FIRST_STORED) {
		*chunk = memchr_inv(data, 0, length) ? allocate(1) : ZEROS;
		if (*chunk < FIRST_STORED)
			return *chunk == ZEROS;
	}
	if (is_write)
		memcpy(pool + (u64)*chunk * CHUNK + at % CHUNK, data, length);
	else if (*chunk < FIRST_STORED)
		memset(data, 0, length);
	else
		memcpy(data, pool + (u64)*chunk * CHUNK + at % CHUNK, length);
	return true;
}

static bool transfer(struct drive *drive, struct bio *bio)
{
	bool is_write = op_is_write(bio_op(bio));
	u64 at = bio->bi_iter.bi_sector << SECTOR_SHIFT;
	struct bvec_iter place;
	struct bio_vec piece;

	if (is_write && !memcmp(bio_data(bio), BLANK, sizeof(BLANK) - 1))
		return true;
	bio_for_each_bvec(piece, bio, place) {
		char *data = page_address(piece.bv_page) + piece.bv_offset;

		for (u32 left = piece.bv_len, length; left; left -= length, data += length, at += length) {
			length = min_t(u32, left, CHUNK - at % CHUNK);
			if (!copy(drive, at, data, length, is_write))
				return false;
		}
	}
	return true;
}

blk_status_t store_transfer(struct drive *drive, struct request *request)
{
	bool may_be_film = req_op(request) == REQ_OP_READ && !(request->cmd_flags & REQ_META) &&
			   blk_rq_bytes(request) >= LARGE && drive->is_timed;
	struct bio *bio;

	if (may_be_film && was_never_written(drive, blk_rq_pos(request) << SECTOR_SHIFT, blk_rq_bytes(request)))
		return BLK_STS_OK;
	__rq_for_each_bio(bio, request)
		if (bio_has_data(bio) && !transfer(drive, bio))
			return BLK_STS_NOSPC;
	return BLK_STS_OK;
}
